"""Good multipliers for the transport bound, by a primal-dual interior-point method.

The best multipliers are those of a convex program in which each receiver n has its own copy `X_n`
of x, scaled at will within the cone over the feasible set:

    maximise Σ w (y - z)   subject to   I_n X_n <= 1   and, for each row j of F, of user m,
    a_j + z_m + b_j (y_m - z_m) <= z_n + log F_j X_n.

True powers give `X_n = x / I_n x`, `y = log T x` and `z = log I x`. Let s be the slacks of the last
constraints, v those of the linear ones, and `R_nj = F_j X_n`. At the optimum the multipliers
balance, as `transport.proved_bound` needs, and with μ falling to zero

    B ∘ R = Q,   Q ∘ s = μ,   Λ ∘ v = μ.

Steps follow Mehrotra's predictor and corrector (SIAM Journal on Optimization, 1992). Nothing here
needs to be right for the bound to hold: `transport.proved_bound` checks every iterate.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsumrate.bounds.transport import Forms, Multipliers, proved_bound
from jaxsumrate.linalg import inverse_cholesky

# Most networks of up to 256 users need 10 to 40, and a few strongly coupled ones twice that.
MAX_STEPS = 80
# Below this duality gap per unit of weight, rounding in the Newton system undoes a step's gain.
PRECISION = 1e-9
# A step goes this share of the way to the nearest boundary.
STEP_SHARE = 0.97
# μ falls to no less than this share in a step, or the iterates leave the central path.
LEAST_CENTRING = 0.03
# Added to the unit diagonal of each block, so that rounding cannot make it indefinite.
RIDGE = 1e-14
# Receivers are factorised together in groups of about this many numbers, which fit in the cache.
GROUP_VALUES = 1 << 13


class Primal(NamedTuple):
    """The copies. Row n of each array belongs to receiver n, but y is common to all.

    Attributes:
        copies: X, `[N, N + 1]`.
        log_interference: z, `[N, 1]`.
        log_received: y, `[1, N]`.
        slacks: s, `[N, J]`.
        margins: v, `[N, 2 N + K + 1]`: to the box's lower sides, its upper sides, the conditions,
            and `I_n X_n <= 1`.
    """

    copies: Array
    log_interference: Array
    log_received: Array
    slacks: Array
    margins: Array


class Targets(NamedTuple):
    """What a Newton step aims at for `Q ∘ s`, `Λ ∘ v` and `B ∘ R - Q`."""

    slacks: Array
    margins: Array
    shares: Array


class State(NamedTuple):
    """An iterate.

    Attributes:
        primal: the copies.
        dual: Q, B and Λ, with a multiplier for each of the margins.
        bound: the least that has been proved so far.
        steps: how many were taken.
    """

    primal: Primal
    dual: Multipliers
    bound: Array
    steps: Array


class _Pass(NamedTuple):
    """Where the predictor or the corrector leads, and the targets that this suggests."""

    targets: Targets
    primal: Primal
    dual: Multipliers


def init(forms: Forms) -> State:
    """Starts near the central path, where each copy's interferers sum to about its noise."""
    users = len(forms.weights)
    mu = forms.weights.mean() / users
    copies = jnp.c_[1 / (2 + users * forms.interference[:, :-1]), jnp.ones(users)]
    copies /= (copies * forms.interference).sum(axis=1, keepdims=True)

    # The start need not meet the constraints; the steps close in on them.
    margins = _margins(forms._replace(conditions=jnp.maximum(forms.conditions, 0)), copies)
    margins = margins.at[:, -1].set(1 / margins.shape[1])
    received = copies @ forms.received.T
    least = jnp.log(received).min(axis=0, keepdims=True) - 1
    slacks = jnp.log(received) - least
    primal = Primal(copies, jnp.zeros((users, 1)), least[:, :users], slacks, margins)
    dual = Multipliers(mu / slacks, mu / slacks / received, mu / margins)
    return State(primal, dual, jnp.array(jnp.inf, float), jnp.array(0, int))


def warm_start(cold: State, earlier: State, share: Array | float) -> State:
    """Blends a `cold` start with an iterate for similar forms (Skajaa, Andersen and Ye, 2013)."""
    primal, dual = jax.tree.map(lambda a, b: (1 - share) * a + share * b, cold[:2], earlier[:2])
    return cold._replace(primal=primal, dual=dual)


def run(
    forms: Forms,
    state: State,
    steps: Array | int,
    enough: Callable[[State], Array] = lambda _: jnp.array(False),
) -> State:
    """Takes up to `steps` more steps, until the method is finished or the state is `enough`."""
    last = state.steps + steps

    def goes_on(state: State) -> Array:
        return (state.steps < last) & ~is_finished(forms, state) & ~enough(state)

    return lax.while_loop(goes_on, lambda state: step(forms, state), state)


def is_finished(forms: Forms, state: State) -> Array:
    """Whether the method has converged or failed."""
    return (duality_gap(state) <= PRECISION * forms.weights.sum()) | has_failed(state)


def has_failed(state: State) -> Array:
    """Whether the method has broken down or run out of steps."""
    return ~jnp.isfinite(duality_gap(state)) | (state.steps >= MAX_STEPS)


def duality_gap(state: State) -> Array:
    """About how much further the bound can fall, once the iterate is nearly feasible."""
    return _complementarity(state.primal, state.dual)


def multipliers(state: State) -> Multipliers:
    """The iterate's multipliers, less those of the box and the scale: the repair finds these."""
    return state.dual._replace(linear=state.dual.linear[:, 2 * len(state.dual.plan) : -1])


def step(forms: Forms, state: State) -> State:
    """One predictor and one corrector. Each receiver takes the longest step that it can."""
    primal, dual = state.primal, state.dual
    direction = _newton_system(forms, primal, dual)

    gap, count = _complementarity(primal, dual), dual.plan.size + dual.linear.size

    # A loop of two, so that the direction is compiled once.
    def attempt(_: int, last: _Pass) -> _Pass:
        move, dual_move = direction(last.targets)
        length = _longest_step((primal.slacks, primal.margins), (move.slacks, move.margins))
        dual_length = _longest_step(dual, dual_move)
        moved = jax.tree.map(lambda value, change: value + length * change, primal, move)
        moved = moved._replace(log_received=primal.log_received + length.mean() * move.log_received)
        dual_moved = jax.tree.map(lambda x, change: x + dual_length * change, dual, dual_move)

        hoped = _complementarity(moved, dual_moved)
        mu = jnp.clip((hoped / gap) ** 2, LEAST_CENTRING, 1) * gap / count
        # The second-order terms mislead where the step could not go far.
        trust = jnp.sqrt(jnp.minimum(length, dual_length))
        targets = Targets(
            mu - trust * dual_move.plan * move.slacks,
            mu - trust * dual_move.linear * move.margins,
            -trust * dual_move.shares * (move.copies @ forms.received.T),
        )
        return _Pass(targets, moved, dual_moved)

    optimum = Targets(*map(jnp.zeros_like, (dual.plan, dual.linear, dual.shares)))
    _, primal, dual = lax.fori_loop(0, 2, attempt, _Pass(optimum, primal, dual))
    state = State(primal, dual, state.bound, state.steps + 1)
    return state._replace(bound=jnp.minimum(state.bound, proved_bound(forms, multipliers(state))))


def _newton_system(
    forms: Forms, primal: Primal, dual: Multipliers
) -> Callable[[Targets], tuple[Primal, Multipliers]]:
    """Factorises the linearised conditions: a block for each copy, joined only through y and z.

    Returns:
        The Newton direction, as a function of its targets.
    """
    copies, log_interference, log_received, slacks, margins = primal
    plan, shares, linear = dual
    users, stiffness = len(copies), plan / slacks
    received = copies @ forms.received.T
    # The left sides of the constraints are `offsets + left_sides @ (y, z)`.
    owners = jnp.tile(jnp.eye(users), (len(forms.slopes) // users, 1))
    left_sides = jnp.c_[forms.slopes[:, None] * owners, (1 - forms.slopes)[:, None] * owners]

    def lift(y: Array, z: Array) -> Array:
        """What y and z add to the slacks."""
        return z - (left_sides @ jnp.append(y, z))[None]

    def lift_transposed(matrix: Array) -> Array:
        return jnp.pad(matrix.sum(axis=1), (users, 0)) - matrix.sum(axis=0) @ left_sides

    slack_error = jnp.log(received) + lift(log_received, log_interference) - slacks
    slack_error -= forms.offsets[None]
    margin_error = _margins(forms, copies).at[:, -1].add(1) - margins

    inverses, links = _factorise(forms, stiffness, received, shares, linear / margins)
    factors = jax.scipy.linalg.lu_factor(_schur_complement(stiffness, links, left_sides))

    def direction(targets: Targets) -> tuple[Primal, Multipliers]:
        for_slacks, for_margins, for_shares = targets
        pull = for_slacks / slacks - stiffness * slack_error
        push = _margins_transposed(forms, (for_margins - linear * margin_error) / margins)
        residual = ((pull + for_shares) / received) @ forms.received + push
        half = jnp.einsum("nij,nj->ni", inverses, residual)
        common = lift_transposed(pull - jnp.einsum("nij,ni->nj", links, half))
        common += jnp.append(forms.weights, -forms.weights)
        d_y, d_z = jnp.split(jax.scipy.linalg.lu_solve(factors, common), 2)

        lifted = lift(d_y, d_z[:, None])
        half -= jnp.einsum("nij,nj->ni", links, lifted)
        d_copies = jnp.einsum("nij,ni->nj", inverses, half)
        d_received = d_copies @ forms.received.T
        d_slacks = d_received / received + lifted + slack_error
        d_margins = _margins(forms, d_copies) + margin_error
        new_plan = (for_slacks - plan * d_slacks) / slacks
        new_shares = (new_plan + for_shares - shares * d_received) / received
        new_linear = (for_margins - linear * d_margins) / margins
        return (
            Primal(d_copies, d_z[:, None], d_y[None], d_slacks, d_margins),
            Multipliers(new_plan - plan, new_shares - shares, new_linear - linear),
        )

    return direction


def _schur_complement(stiffness: Array, links: Array, left_sides: Array) -> Array:
    """The system in (y, z) that remains when the copies are eliminated, `[2 N, 2 N]`."""
    users, joined = len(links), lax.collapse(links, 0, 2)
    between_rows = jnp.diag(stiffness.sum(axis=0)) - joined.T @ joined
    # z_n enters all of receiver n's slacks alike.
    with_own = stiffness - jnp.einsum("nij,ni->nj", links, links.sum(axis=2))
    mixed = jnp.pad(with_own @ left_sides, ((users, 0), (0, 0)))
    schur = left_sides.T @ between_rows @ left_sides - mixed - mixed.T
    schur += jnp.diag(jnp.pad(with_own.sum(axis=1), (users, 0)))
    # Adding a constant to y and z changes nothing; this term picks one.
    return schur + jnp.outer(jnp.diag(schur), jnp.diag(schur) / jnp.trace(schur))


def _factorise(
    forms: Forms, stiffness: Array, received: Array, shares: Array, barrier: Array
) -> tuple[Array, Array]:
    """Each copy's block as `L Lᵀ`: L⁻¹, and L⁻¹ times the copy's link to its slacks."""
    users = len(received)
    rows = jnp.vstack([forms.received, forms.conditions])
    is_one = jnp.arange(users + 1) == users

    def receiver(given: tuple[Array, ...]) -> tuple[Array, Array]:
        stiffness, received, shares, barrier, interference = given
        lower, upper, others, scale = jnp.split(barrier, [users, 2 * users, len(barrier) - 1])
        curvature = jnp.concatenate([(stiffness / received + shares) / received, others])
        block = (rows.T * curvature[None]) @ rows + jnp.outer(scale * interference, interference)
        # The box adds a diagonal, a row and a column.
        edge = jnp.outer(is_one, -jnp.pad(upper, (0, 1)))
        block += jnp.diag(jnp.append(lower + upper, upper.sum())) + edge + edge.T
        inverse = inverse_cholesky(block * (1 + RIDGE * jnp.eye(users + 1)))
        return inverse, inverse @ forms.received.T * (stiffness / received)[None]

    groups = -(-users * rows.size // GROUP_VALUES)
    size = -(-users // groups)
    order = jnp.arange(-(-users // size) * size) % users
    given = tuple(x[order] for x in (stiffness, received, shares, barrier, forms.interference))
    inverses, links = lax.map(receiver, given, batch_size=size)
    return inverses[:users], links[:users]


def _margins(forms: Forms, copies: Array) -> Array:
    """The linear part of v."""
    powers, one = copies[:, :-1], copies[:, -1:]
    interference = (copies * forms.interference).sum(axis=1)
    return jnp.c_[powers, one - powers, copies @ forms.conditions.T, -interference]


def _margins_transposed(forms: Forms, linear: Array) -> Array:
    """The transpose of `_margins`, applied to the margins' multipliers."""
    users, count = linear.shape
    lower, upper, others, scale = jnp.split(linear, [users, 2 * users, count - 1], axis=1)
    box = jnp.c_[lower - upper, upper.sum(axis=1)]
    return box + others @ forms.conditions - scale * forms.interference


def _complementarity(primal: Primal, dual: Multipliers) -> Array:
    return jnp.vdot(dual.plan, primal.slacks) + jnp.vdot(dual.linear, primal.margins)


def _longest_step(values: tuple[Array, ...], moves: tuple[Array, ...]) -> Array:
    """For each receiver, the step of at most 1 that keeps its values well above zero."""
    fall = -jnp.hstack(moves) / jnp.hstack(values)
    return STEP_SHARE / fall.max(axis=1, keepdims=True, initial=STEP_SHARE)
