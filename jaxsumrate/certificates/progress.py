"""What `certify` tells its progress callback, and the default callback: a bar on a terminal."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from tqdm import tqdm

COMPILING, SOLVING = "compiling", "solving"
# A quicker call shows no bar, and the bar is drawn no more often than the second value.
DELAY_SECONDS, REFRESH_SECONDS = 0.5, 0.1


class Progress(NamedTuple):
    """What `certify` is doing.

    Attributes:
        activity: "compiling", "solving", or the proof that is being worked on.
        drop: the one that is being worked on, counted through all of a stack's axes.
        drops: how many there are.
        certificate: as it stands, or None before the first solution. Its arrays change in place.
    """

    activity: str
    drop: int
    drops: int
    certificate: Any


Callback = Callable[[Progress], object]


@contextlib.contextmanager
def reporting(progress: Callback | bool | None) -> Iterator[Callback]:
    """The given callback; a bar if True, or if None on a terminal; or else one that is silent."""
    if callable(progress):
        yield progress
    elif progress or (progress is None and getattr(sys.stderr, "isatty", bool)()):
        layout = "{desc} {bar} {elapsed}"
        with tqdm(total=1, bar_format=layout, delay=DELAY_SECONDS, leave=False) as bar:
            yield _drawing_on(bar)
    else:
        yield lambda _: None


def _drawing_on(bar: tqdm) -> Callback:
    shown, due = "", time.monotonic() + DELAY_SECONDS

    def draw(now: Progress) -> None:
        nonlocal shown, due
        # Nothing is drawn during a compilation, so its start cannot wait.
        if time.monotonic() < due and not (shown and shown != now.activity == COMPILING):
            return
        shown, due = now.activity, time.monotonic() + REFRESH_SECONDS
        words = [f"drop {now.drop + 1} of {now.drops}"] * (now.drops > 1) + [now.activity]
        if now.certificate is not None:
            gap, share = now.certificate.gap[now.drop], now.certificate.relative_gap[now.drop]
            words.append(f"gap {gap:.3g} nats ({share:.2%})")
        bar.set_description_str(", ".join(words), refresh=False)
        bar.mininterval, bar.miniters = 0, 0
        bar.update(now.drop / now.drops - bar.n)

    return draw
