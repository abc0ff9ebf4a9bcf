"""`beamform`: the beams of a downlink with several antennas, through its dual uplink."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxsumrate import models, report, stacks
from jaxsumrate.general import GeneralProblem
from jaxsumrate.linalg import rounding_margin
from jaxsumrate.problem import Problem, single
from jaxsumrate.solvers import implicit, uplink
from jaxsumrate.solvers.solution import Solution, make_solution


class Beams(NamedTuple):
    """Beams within the total power, and what they achieve.

    Attributes:
        beams: `[users, antennas]`, complex. User n hears `channels[n].conj() @ beams[j]` of beam j.
        powers: `[users]`, the squared norm of each beam.
        sinr: `[users]`, linear.
        rates: `[users]`, in nats.
        sum_rate: the weighted sum of the rates.
        status: a `Status`, as an integer.
        residual: the relative error in the optimality conditions that decided the status.
    """

    beams: Array
    powers: Array
    sinr: Array
    rates: Array
    sum_rate: Array
    status: Array
    residual: Array

    def __repr__(self) -> str:
        return stacks.printed(self.solution, report.summary).replace("Solution", "Beams", 1)

    @property
    def solution(self) -> Solution:
        """All but the beams, as a `Solution`, which has the rates in bits and the like."""
        return Solution(*self[1:])

    @property
    def status_name(self) -> Any:
        """The status in words."""
        return self.solution.status_name


def beamform(
    channels: ArrayLike,
    noise: ArrayLike,
    *,
    total_power: ArrayLike,
    weights: ArrayLike | None = None,
) -> Beams:
    r"""Maximises the weighted sum rate of one transmitter's users over their beams.

    With the channels h, the beams v and the noise σ, user n has the SINR

    .. math:: \frac{|h_n^H v_n|^2}{\sum_{j \ne n} {|h_n^H v_j|}^2 + σ_n}

    It works under `jit` and `vmap`. `certify(models.dual_uplink(...))`, with the same arguments,
    bounds what any beams can reach.

    Args:
        channels: `[users, antennas]`, real or complex amplitudes. A user with none gets no beam.
        noise: the noise power of each user: a scalar or `[users]`.
        total_power: the limit on the sum of the beams' squared norms.
        weights: `[users]`. By default, ones.

    Example:
        On orthogonal channels the answer is water-filling, here up to a level of 3.

        >>> found = jsr.beamform(np.eye(2), noise=[1, 2], total_power=3)
        >>> print(found.powers.round(3), found.sinr.round(3))
        [2. 1.] [2.  0.5]
    """
    problem = models.dual_uplink(channels, noise, total_power=total_power, weights=weights)
    return _beamform(single(problem, "beamform"))


@jax.jit
def _beamform(problem: GeneralProblem) -> Beams:
    channels = lax.stop_gradient(models.unit_channels(problem))
    found = from_uplink(problem, *uplink.solve(channels, lax.stop_gradient(problem.weights)))
    return Beams(found.beams, *implicit.without_derivatives(found.solution))


def from_uplink(problem: GeneralProblem, shares: Array, residual: Array, tolerance: Any) -> Beams:
    """Beams along the uplink's MMSE receivers, with the powers that give the same SINRs.

    Those powers have the same sum (Boche and Schubert, 2002; Viswanath and Tse, 2003).
    """
    channels, ones = models.unit_channels(problem), jnp.ones_like(shares)
    covariance = channels.T @ (shares[:, None] * channels.conj())
    covariance += jnp.eye(len(covariance), dtype=covariance.dtype)
    directions = jnp.linalg.solve(covariance, channels.T)
    directions /= jnp.linalg.norm(directions, axis=0, keepdims=True)
    gains = jnp.abs(channels.conj() @ directions) ** 2
    direct, cross = jnp.diagonal(gains), gains * (1 - jnp.diag(ones))
    needs = shares / (1 + shares @ cross)
    powers = jnp.linalg.solve(jnp.diag(ones) - needs[:, None] * cross, needs)
    powers = jnp.where(shares > 0, jnp.abs(powers), 0)
    powers /= jnp.maximum(powers.sum(), 0.5) * rounding_margin(directions.real.ravel()) ** 2

    total = problem.p_max[0]
    downlink = Problem(
        cross / direct[:, None], total / direct, problem.p_max, ones[:0], problem.weights
    )
    solution = make_solution(downlink, powers * total, residual, tolerance)
    return Beams(jnp.sqrt(solution.powers)[:, None] * directions.T, *solution)
