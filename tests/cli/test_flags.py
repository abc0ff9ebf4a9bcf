import json

import pytest
from support import ROOT

from jaxsumrate.cli import arguments

pytestmark = pytest.mark.quick

RELEASES = json.loads((ROOT / "tests/data/released_flags.json").read_text())
REQUIRED = {"solve": "a", "convexity": "a", "score": "a --powers b", "simulate": "--out a"}


@pytest.mark.parametrize(
    ("command", "flags"),
    [item for release in RELEASES.values() for item in release.items()],
    ids=lambda text: text.split()[0],
)
def test_every_abbreviation_that_a_release_took_still_means_its_flag(capsys, command, flags):
    def outcome(flag):
        """The options, or else the complaint about the value, which names the flag."""
        try:
            options = arguments.parse([command, *REQUIRED[command].split(), f"--{flag}=7"])
        except SystemExit:
            return capsys.readouterr().err.splitlines()[-1]
        # For the network that `simulate` first had, these two are one setting.
        return {key.removesuffix("_mw"): value for key, value in vars(options).items()}

    flags = flags.split()
    for flag in flags:
        expected = outcome(flag)
        assert "ambiguous" not in str(expected) and "unrecognized" not in str(expected)
        for start in (flag[:length] for length in range(1, len(flag))):
            if sum(other.startswith(start) for other in flags) == 1:
                assert outcome(start) == expected
