import numpy as np
import pytest
from support import published

from jaxsumrate import plots


@pytest.fixture
def figures(monkeypatch):
    saved = []
    monkeypatch.setattr(plots, "save", lambda figure, _: saved.append(figure))
    return saved


def test_certify_draws_the_bound_in_the_chosen_unit(run, figures):
    run("solve net.json --certify --bits --plot a.png --out a.npz")
    assert figures[0].axes[2].patches[1].get_height() == np.load("a.npz")["upper_bound"]


def test_minimum_rates_keep_the_iterations_or_say_why_not(run, figures):
    run("solve net.json --method wmmse --bits --min-rate 0.3 --plot a.png --out a.npz")
    last_iterate = figures[0].axes[2].lines[0].get_ydata()[-1]
    assert last_iterate == pytest.approx(np.load("a.npz")["sum_rate"], rel=1e-4)

    fields = published("four_links")
    np.savez("stack.npz", **fields | {"gains": [fields["gains"]]})
    for flags, code in (("net.json --min-rate 20dB", 1), ("stack.npz --min-rate 0.3", 0)):
        assert "no iterations" in run(f"solve {flags} --method wmmse --plot a.png", code).err
        assert len(figures[-1].axes) == 2


def test_a_plot_says_that_there_is_nothing_to_bound(run, figures):
    run("solve net.json --certify --min-rate 20dB --plot a.png", code=1)
    assert figures[0].axes[2].get_title() == "the minimum rates cannot be met"
