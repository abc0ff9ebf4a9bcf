import json

import pytest
from support import published

from jaxsumrate import cli
from jaxsumrate.cli import environment


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs the command in this process, in a folder that holds four_links as net.json."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(environment, "set_up_jax", lambda: None)
    (tmp_path / "net.json").write_text(json.dumps(published("four_links")))

    def run(line, code=0):
        assert cli.main(line.split()) == code
        return capsys.readouterr()

    return run


@pytest.fixture
def own_cache(tmp_path, monkeypatch):
    """New processes get an empty cache, and none of the settings of the suite's own."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    monkeypatch.delenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS")
