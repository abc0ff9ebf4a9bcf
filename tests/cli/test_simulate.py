import argparse
import dataclasses
import json
import re

import jax
import pytest
from numpy.testing import assert_allclose
from support import pick

import jaxsumrate as jsr
from jaxsumrate import networks
from jaxsumrate.cli import network_flags, simulate

SMALL = {"users": 4, "access_points": 5, "side_m": 200, "pilot_length": 2, "samples": 10}
BOOK = dataclasses.replace(networks.BOOK, **SMALL)
SMALL_FLAGS = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in SMALL.items())


@pytest.mark.parametrize(
    ("flags", "draw"),
    [
        (
            f"book {SMALL_FLAGS} --link downlink --plot map.png",
            lambda key: networks.cellless(key, dataclasses.replace(BOOK, link="downlink")),
        ),
        (
            f"book {SMALL_FLAGS} --combiner mr --no-wrap-around --azimuth-spread-deg none",
            lambda key: networks.cellless(
                key, networks.CelllessConfig(**SMALL, antennas=4, cluster_size=None)
            ),
        ),
        (
            "gaussian --users 3 --noise 0.1",
            lambda key: networks.gaussian_channel(key, 3, noise=0.1),
        ),
        (
            "d2d --users 3 --fading --plot map.svg",
            lambda key: networks.d2d(key, networks.D2DConfig(users=3, fading=True)),
        ),
    ],
    ids=["downlink", "uplink", "gaussian", "d2d"],
)
def test_the_file_holds_the_librarys_drops(run, flags, draw):
    run(f"simulate --drops 2 --seed 7 --out drops.mat --network {flags}")
    expected = draw(jax.random.fold_in(jax.random.key(7), 1))
    for found, field in zip(pick(jsr.load_problem("drops.mat"), 1), expected, strict=True):
        assert_allclose(found, field, rtol=1e-10)


def test_every_setting_has_a_flag_under_its_networks_heading():
    parser = argparse.ArgumentParser()
    network_flags.add(parser)
    sections = parser.format_help().split("\n--network ")[1:]
    for name, preset in simulate.PRESETS.items():
        own = " ".join(text for text in sections if name in text.partition(":")[0])
        flags = {flag.replace("-", "_") for flag in re.findall(r"^  --([\w-]+)", own, re.MULTILINE)}
        assert flags == {field.name for field in dataclasses.fields(preset)}


def test_the_settings_are_saved(run, tmp_path):
    run("simulate --out drop.json --samples 0 --p-max 50")
    settings = json.loads((tmp_path / "drop.json").read_text())["settings"]
    assert (settings["network"], settings["samples"], settings["p_max_mw"]) == ("paper", None, 50)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--network d2d --antennas 4", "--antennas is not a setting of --network d2d"),
        ("--network book --samples 0", "no exact moments"),
        ("--network book --lsfd", "lsfd weights combiners"),
        ("--network gaussian --plot map.png", "no layout"),
        ("--network gaussian --noise 0", "noise[0] is 0"),
        ("--network d2d --side-m 20 --clearance-m 15", "found no place"),
        ("--samples 0 --gain-at-1m-db -9000", "beyond the range"),
    ],
)
def test_bad_settings_write_nothing(run, tmp_path, flags, message):
    assert message in run(f"simulate --out drop.npz {flags}", code=2).err
    assert not (tmp_path / "drop.npz").exists()
