"""What is wanted of the rates' means over time, as `time_share` needs it. All is on the host.

Each goal offers the linear program some *demands*: rates that it would like, and their worth.
"""

from typing import NamedTuple

import numpy as np

# A user's demands lie around its present rate, by these steps in the logarithm, over α if that is
# above 1. The utility is then right to about the square of the finest.
STEPS = np.r_[-np.geomspace(1, 1e-4, 11), 0, np.geomspace(1e-4, 1, 11)]
# The demands exceed a minimum by this share, which covers the program's rounding.
SPARE = 1e-9


class Demands(NamedTuple):
    """Each one's owner counted from 0, its worth, and the `[N]` rates that it takes."""

    owners: np.ndarray
    values: np.ndarray
    rates: np.ndarray


class Reach(NamedTuple):
    """The common share of the `least` rates that is met, up to all of them."""

    least: np.ndarray

    def value(self, rates: np.ndarray) -> float:
        """Of these mean rates."""
        return float(np.min(rates[self.least > 0] / self.least[self.least > 0], initial=1))

    def ceiling(self) -> float:
        """A bound on the value that needs no prices."""
        return 1

    def size(self, rates: np.ndarray) -> float:
        """What raising all rates by a small share adds, over that share."""
        return self.value(rates)

    def demands(self, around: np.ndarray) -> Demands:
        """Nothing, or all."""
        return Demands(np.zeros(2, int), np.arange(2.0), np.outer([0, 1 + 2 * SPARE], self.least))

    def surplus(self, prices: np.ndarray) -> float:
        """The most that the value can exceed what the rates cost at these prices."""
        return max(1 - prices @ self.least, 0)

    def followed(self, around: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """Where the next demands lie."""
        return around


class MeanUtility(NamedTuple):
    """The α-fair utility of rates between `least` and `most`. Its methods are those of `Reach`."""

    weights: np.ndarray
    alpha: float
    least: np.ndarray
    most: np.ndarray

    def value(self, rates: np.ndarray) -> float:
        """Minus infinity if α >= 1 and a user of some weight has no rate."""
        return float(self._utilities(rates).sum())

    def ceiling(self) -> float:
        """Everyone at its most."""
        return self.surplus(np.zeros_like(self.most))

    def size(self, rates: np.ndarray) -> float:
        """`Σ w r^(1-α)`, over the users who have a rate."""
        return float(self.weights[rates > 0] @ rates[rates > 0] ** (1 - self.alpha))

    def demands(self, around: np.ndarray) -> Demands:
        """Each user's near `around`, and its least. Below the near ones it counts by a tangent."""
        near = around * np.exp(STEPS / max(self.alpha, 1))[:, None]
        ends = [self.least, self.most] if self.alpha == 0 else [self.least]
        wanted = np.maximum(np.vstack([near, *ends]), self.least * (1 + SPARE))
        above = np.maximum(wanted, near[0])
        values = self._utilities(above) - self.weights * above**-self.alpha * (above - wanted)
        values -= self._utilities(np.maximum(around, self.least))
        owners = np.tile(np.arange(len(around)), len(wanted))
        return Demands(owners, values.ravel(), np.eye(len(around))[owners] * wanted.reshape(-1, 1))

    def surplus(self, prices: np.ndarray) -> float:
        """Each user takes the rate at which its slope is its price. It is rounded up."""
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            wanted = (self.weights / prices) ** (1 / self.alpha if self.alpha else np.inf)
        wanted = np.clip(np.nan_to_num(wanted), self.least, np.maximum(self.most, self.least))
        terms = np.r_[self._utilities(wanted), -prices * wanted]
        return terms.sum() + 4 * (len(terms) + 16) * np.finfo(float).eps * np.abs(terms).sum()

    def followed(self, around: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """At the rates, but no further down than the present demands reach."""
        return (
            np.maximum(rates, around * np.exp(STEPS[0] / max(self.alpha, 1)))
            if self.alpha
            else around
        )

    def _utilities(self, rates: np.ndarray) -> np.ndarray:
        rates, order = np.where(self.weights > 0, rates, 1), 1 - self.alpha
        with np.errstate(divide="ignore", over="ignore"):
            return self.weights * (rates**order / order if order else np.log(rates))
