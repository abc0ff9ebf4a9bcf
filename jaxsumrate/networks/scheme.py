"""How a cell-free network processes its signals."""

import dataclasses

import jax

from jaxsumrate import checks

COMBINERS = ("mr", "local-mmse", "central-mmse")
LINKS = ("uplink", "downlink")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Scheme:
    """The settings that `from_covariances` and `CelllessConfig` share, known to fit together."""

    pilot_length: int | None
    combiner: str
    lsfd: bool
    scalable: bool
    link: str
    samples: int | None

    def __post_init__(self) -> None:
        for name in ("pilot_length", "samples"):
            if getattr(self, name) is not None:
                checks.require_count(name, getattr(self, name))
        checks.require_choice("combiner", self.combiner, COMBINERS)
        checks.require_choice("link", self.link, LINKS)
        for name in ("lsfd", "scalable"):
            checks.require_choice(name, getattr(self, name), (False, True))
        if self.samples is None and self.combiner != "mr":
            raise ValueError(
                f"the combiner {self.combiner!r} has no exact moments: give a number of samples"
            )
        if self.lsfd and self.combiner == "central-mmse":
            raise ValueError(
                "lsfd weights combiners that work at each access point: use it with the combiner "
                "'mr' or 'local-mmse', not 'central-mmse'"
            )
