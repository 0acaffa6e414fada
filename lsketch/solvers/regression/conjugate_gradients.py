"""Sketch and precondition: the iteration of `lstsq` and `least_squares`, in NumPy or in JAX.

It is SPIR of Epperly, Meier and Nakatsukasa (https://arxiv.org/abs/2406.03468). A *run* solves the
preconditioned normal equations for a correction to x, by conjugate gradients. One run is not as
accurate as LAPACK, but a second, from the recomputed residual, is. Each column of b, a *response*,
has its own recurrence. Errors are measured with the columns of A scaled to unit length.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lsketch.backend import Array, backend_of
from lsketch.backend.arrays import abs2, adjoint, epsilon, matmul, reciprocal
from lsketch.operators.base import Operator

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Inexact, Int

# The *reference* sketch, which judges a user's, has this many rows for each column of A.
REFERENCE_ROWS_PER_COLUMN = 20
LEAST_ROWS = 1000  # of any sketch that a solver draws to stand in for A

# These are in units of eps.
_GOAL = 1 / 16  # A run ends when the error of `A x` is this small beside x.
_REACH = 1 / 16  # Times the condition number, this is the most by which a run can shrink an error.
_STABLE = 2  # A backward error below this needs no further run.
_RISE = 16  # A smaller relative rise of the residual is rounding error.
RANK_CUTOFF = 8  # A singular value below this share of the largest counts as zero.

_LEAST_CUTOFF = 1e-14  # A tall factorisation in float64 can lift a zero singular value this far.
_RANK_GAP = 1000  # The rank is clear if the values that are kept are this many times the others.
_MOST_ERROR = 0.02  # x has not converged if rounding may have changed it by a larger share.
_VERY_TALL = 2000  # rows, above which products with the Gram matrix are faster than LAPACK's SVD


class Regression(NamedTuple):
    """The problem of minimising `|A x - b|^2 + damping^2 |x|^2`.

    With damping, "A" and "the residual" mean those of A stacked on `damping * I`.
    """

    a: Operator
    b: Inexact[Array, "n responses"]
    damping: float = 0.0


class Preconditioner(NamedTuple):
    """An estimate of the SVD of `A / scales`, such as a sketch gives, and what follows from it."""

    scales: Float[Array, " d"]
    """The lengths of the columns."""
    values: Float[Array, " r"]
    """The singular values, in descending order."""
    axes: Inexact[Array, "d r"]
    """The right singular vectors."""
    is_kept: Bool[Array, " r"]
    """Which values stand above rounding."""
    matrix: Inexact[Array, "d r"]
    """R, for which the columns of `A R` are nearly orthonormal, or zero if they are not kept."""
    guess: Inexact[Array, "d responses"]
    """The solution of the sketched problem."""


class Waypoint(NamedTuple):
    """Where a run starts or ends. Its residual is computed afresh, not updated."""

    x: Inexact[Array, "d responses"]
    residual_norms: Float[Array, " responses"]
    pull: Inexact[Array, "d responses"]
    """`A' residual / residual_norms`: the direction of steepest descent, free of b's scale."""
    history: Float[Array, " entries"]
    """The objective at the start and after each step, padded with its last value."""
    steps: Int[Array, ""]


class _Search(NamedTuple):
    """What one step of conjugate gradients on `(A R)' (A R) z = c` hands to the next."""

    z: Inexact[Array, "r responses"]
    remainder: Inexact[Array, "r responses"]
    """`c - (A R)' (A R) z`."""
    direction: Inexact[Array, "r responses"]
    is_open: Bool[Array, " responses"]
    """Which responses have not met their goal."""
    squares: Float[Array, " responses"]
    """The squared residuals, for the history."""
    history: Float[Array, " entries"]
    steps: Int[Array, ""]


def refine(
    problem: Regression,
    by: Preconditioner,
    start: Waypoint,
    tolerance: float,
    steps: Int[Array, ""] | int,
) -> Waypoint:
    """Repeats runs until x is backward stable, or is within `tolerance`, or stops improving.

    The paper takes exactly two runs. More make up for a poor sketch, and one is enough for a
    well-conditioned A. `steps` limits the count of steps, which includes those before `start`.
    """

    def is_short(point: Waypoint) -> Array:
        return (_fit_error(point, by) > tolerance) & (_backward_error(point, by) > _STABLE * eps)

    def run(state: tuple[Waypoint, Array]) -> tuple[Waypoint, Array]:
        last, is_open = state
        end = _run(problem, by, last, is_open, tolerance, steps)
        fits_better = _fit_error(end, by) < _fit_error(last, by) / 2
        is_more_stable = _backward_error(end, by) < _backward_error(last, by) / 2
        # A long correction brings a rounding error of its own, which is above the goal.
        longest = _fit_error(last, by) * last.residual_norms / _weakest(by)
        was_long = longest > _GOAL * _size(end.x, by)
        needs_more = is_short(end) | (was_long & (_fit_error(end, by) > tolerance))
        return end, is_open & needs_more & (fits_better | is_more_stable)

    def goes_on(state: tuple[Waypoint, Array]) -> Array:
        point, is_open = state
        return is_open.any() & (point.steps < steps)

    eps = epsilon(start.x)
    # A guess always gets a run: if x is tiny beside b, even a stable guess has few correct digits.
    is_open = is_short(start) | (start.steps == 0)
    return backend_of(start.x).while_loop(goes_on, run, (start, is_open))[0]


def _run(
    problem: Regression,
    by: Preconditioner,
    start: Waypoint,
    is_open: Bool[Array, " responses"],
    tolerance: float,
    steps: Int[Array, ""] | int,
) -> Waypoint:
    """Moves x by `R z`, where conjugate gradients solve `(A R)' (A R) z = (A R)' residual`."""
    backend, eps = backend_of(start.x), epsilon(start.x)
    xp = backend.xp

    # The right side is scaled to unit length, so that no square leaves the range of the dtype.
    errors = _fit_error(start, by)
    c = _divided(matmul(adjoint(by.matrix), start.pull), errors)
    units = errors * start.residual_norms
    wanted = xp.maximum(tolerance / 2 * start.residual_norms, _GOAL * eps * _size(start.x, by))
    goals = xp.maximum(wanted / xp.where(units > 0, units, 1), _REACH * eps / _weakest(by)) ** 2

    def take_step(last: _Search) -> _Search:
        change = _normal_times(problem, by.matrix, last.direction)
        curvature = (last.direction.conj() * change).real.sum(axis=0)
        is_open = last.is_open & (curvature > 0)
        gain = _squares(last.remainder)
        length = xp.where(is_open, gain * reciprocal(curvature), 0)
        remainder = last.remainder - length[None, :] * change
        momentum = xp.where(is_open, _squares(remainder) * reciprocal(gain), 0)
        squares = last.squares - length * gain * units**2
        return _Search(
            z=last.z + length[None, :] * last.direction,
            remainder=remainder,
            direction=remainder + momentum[None, :] * last.direction,
            is_open=is_open & (_squares(remainder) > goals),
            squares=squares,
            history=_recorded(last.history, last.steps + 1, squares),
            steps=last.steps + 1,
        )

    def goes_on(last: _Search) -> Array:
        return last.is_open.any() & (last.steps < steps)

    is_open = is_open & (_squares(c) > goals)
    squares = start.residual_norms**2
    first = _Search(xp.zeros_like(c), c, c, is_open, squares, start.history, start.steps)
    end = backend.while_loop(goes_on, take_step, first)
    x = start.x + matmul(by.matrix, end.z * units[None, :])
    moved = _better(waypoint_at(problem, x), start, by)
    # The updated squares cancel, and may end below the true ones.
    history = xp.maximum(end.history, (moved.residual_norms**2).sum() / 2)
    history = _recorded(history, end.steps, moved.residual_norms**2)
    return moved._replace(history=history, steps=end.steps)


def refine_by_both(
    problem: Regression,
    given: Preconditioner,
    reference: Preconditioner,
    tolerance: float,
    steps: int,
) -> tuple[Waypoint, Int[Array, ""]]:
    """Refines with a user's sketch, and then with a random one. Also counts the latter's steps.

    A sketch that lengthens some `A x` greatly hides the error there. So the `reference` has the
    last word, and the last quarter of the steps. If either is rank deficient, it starts from zero.
    """
    backend = backend_of(problem.b)
    xp, is_usable = backend.xp, given.is_kept.all() & reference.is_kept.all()
    guessed = waypoint_at(problem, xp.where(is_usable, given.guess, 0))
    # A poor sketch can give a huge x, whose rounding error would stay in the result.
    is_worse = guessed.residual_norms > _norms(problem.b)
    x = xp.where(is_worse[None, :], 0, guessed.x)
    start = backend.cond(is_worse.any(), lambda: waypoint_at(problem, x), lambda: guessed)
    start = start._replace(history=xp.full(steps + 1, (start.residual_norms**2).sum() / 2))

    def take_turn(turn: Array, state: tuple[Waypoint, Array]) -> tuple[Waypoint, Array]:
        last, is_first = state[0], turn == 0
        by = backend.cond(is_first, lambda: given, lambda: reference)
        most_steps = xp.where(is_first, xp.where(is_usable, steps - steps // 4, 0), steps)
        end = refine(problem, by, last, tolerance, most_steps)
        return end, end.steps - last.steps

    return backend.fori_loop(0, 2, take_turn, (start, start.steps))  # A loop is compiled only once.


def has_converged(point: Waypoint, by: Preconditioner, n: int, tolerance: float) -> Bool[Array, ""]:
    """Whether x solves the problem, which has n rows. `by` must not overstate A.

    x must be within `tolerance`, or else be exact for a matrix within rounding of A. That alone
    says little if the problem is ill conditioned, so the data must also determine x.
    """
    eps = epsilon(point.x)
    # The sums of n terms in `pull` limit what runs can reach.
    is_stable = _backward_error(point, by) <= rank_cutoff(eps) + n**0.5 * eps
    next_step = matmul(by.matrix, matmul(adjoint(by.matrix), point.pull))
    is_settled = _size(next_step, by) * point.residual_norms <= _allowed_error(point, by)
    is_solved = (_fit_error(point, by) < tolerance) | (is_stable & is_settled)
    return is_solved.all() & is_determined(point, by, n, eps)


def is_determined(point: Waypoint, by: Preconditioner, n: int, eps: float) -> Bool[Array, ""]:
    """Whether the rank of A is clear, and rounding the data to `eps` leaves x nearly as it is.

    The change of x is Wedin's bound, but for errors of random sign, which are nearly orthogonal
    to the residual.
    """
    xp, weakest = backend_of(point.x).xp, _weakest(by)
    share = eps / weakest
    change = share * _size(point.x, by) + share / weakest / n**0.5 * point.residual_norms
    is_finite = xp.isfinite(point.x).all() & xp.isfinite(point.residual_norms).all()
    return is_finite & has_clear_rank(by) & (change <= _allowed_error(point, by)).all()


def has_clear_rank(by: Preconditioner) -> Bool[Array, ""]:
    """Whether a wide gap lies between the singular values that are kept and the others."""
    strongest_dropped = backend_of(by.values).xp.where(by.is_kept, 0, by.values).max()
    return _RANK_GAP * strongest_dropped <= _weakest(by)


def from_sketch(
    sketched_a: Inexact[Array, "size d"], sketched_b: Inexact[Array, "size responses"], eps: float
) -> Preconditioner:
    """The preconditioner from `S A` and `S b`, for data whose precision is `eps`."""
    backend, (size, d) = backend_of(sketched_a), sketched_a.shape
    scales = _norms(sketched_a)
    scaled = backend.xp.pad(_divided(sketched_a, scales), ((0, max(d - size, 0)), (0, 0)))
    is_tall = size > max(_VERY_TALL, 2 * d)
    u, values, vt = backend.truncated_svd(scaled, d) if is_tall else backend.guarded_svd(scaled)
    return from_svd(scales, values, adjoint(vt), matmul(adjoint(u[:size]), sketched_b), eps)


def from_svd(
    scales: Float[Array, " d"],
    values: Float[Array, " r"],
    axes: Inexact[Array, "d r"],
    coordinates: Inexact[Array, "r responses"],
    eps: float,
) -> Preconditioner:
    """The preconditioner from an SVD, and from the `coordinates` of b along its left vectors."""
    is_kept = values > rank_cutoff(eps) * values[0]
    inverses = backend_of(values).xp.where(is_kept, reciprocal(values), 0)
    matrix = reciprocal(scales)[:, None] * axes * inverses[None, :]
    return Preconditioner(scales, values, axes, is_kept, matrix, matmul(matrix, coordinates))


def rank_cutoff(eps: float) -> float:
    """The share of the largest singular value below which one counts as zero."""
    return max(RANK_CUTOFF * eps, _LEAST_CUTOFF)


def waypoint_at(problem: Regression, x: Inexact[Array, "d responses"]) -> Waypoint:
    """The waypoint x, with no history yet."""
    xp, damping = backend_of(x).xp, problem.damping
    residual = problem.b - problem.a.times(x)
    norms = xp.hypot(_norms(residual), _norms(damping * x))
    pull = problem.a.adjoint_times(_divided(residual, norms))
    pull -= damping * _divided(damping * x, norms)
    return Waypoint(x, norms, pull, xp.zeros(1, norms.dtype), xp.zeros((), np.int32))


def _normal_times(
    problem: Regression, r: Inexact[Array, "d r"], z: Inexact[Array, "r responses"]
) -> Inexact[Array, "r responses"]:
    """`(A R)' (A R) z`."""
    norms = _norms(z)
    x = matmul(r, _divided(z, norms))
    size, _, product = problem.a.normal_times(x, keeps_image=False)
    damped = problem.damping * (problem.damping * x)
    return matmul(adjoint(r), size * product + damped) * norms[None, :]


def _better(new: Waypoint, old: Waypoint, by: Preconditioner) -> Waypoint:
    """For each response, `new` unless its residual is clearly larger. A NaN is passed on."""
    where = backend_of(new.x).xp.where
    rounding = epsilon(new.x) * (_RISE * old.residual_norms + _size(old.x, by))
    is_worse = new.residual_norms > old.residual_norms + rounding
    return new._replace(
        x=where(is_worse[None, :], old.x, new.x),
        residual_norms=where(is_worse, old.residual_norms, new.residual_norms),
        pull=where(is_worse[None, :], old.pull, new.pull),
    )


def _fit_error(point: Waypoint, by: Preconditioner) -> Float[Array, " responses"]:
    """About `|A (x - best)|`, as a share of the residual."""
    return _norms(matmul(adjoint(by.matrix), point.pull))


def _backward_error(point: Waypoint, by: Preconditioner) -> Float[Array, " responses"]:
    """The least relative change of A that makes x exact, by Karlson and Waldén's estimate.

    It also looks along the axes that are not kept, so it notices a direction that a sketch lost.
    """
    xp = backend_of(point.x).xp
    scales = xp.maximum(by.scales, np.finfo(by.scales.dtype).tiny)
    along_axes = matmul(adjoint(by.axes), point.pull / scales[:, None])
    sizes = _divided(_size(point.x, by)[None, :], point.residual_norms)
    weights = xp.hypot(by.values[:, None] * sizes, xp.ones((), sizes.dtype))
    return _norms(along_axes / weights) / xp.maximum(by.values[0], 1)


def _allowed_error(point: Waypoint, by: Preconditioner) -> Float[Array, " responses"]:
    """The error of x that `converged` permits. The residual's term is for an x near zero."""
    return _MOST_ERROR * (_size(point.x, by) + epsilon(point.x) ** 0.5 * point.residual_norms)


def _weakest(by: Preconditioner) -> Float[Array, ""]:
    """The least singular value that is kept, or one if none is."""
    return backend_of(by.values).xp.where(by.is_kept, by.values, 1).min()


def _size(x: Inexact[Array, "d responses"], by: Preconditioner) -> Float[Array, " responses"]:
    """The length of x, in the units in which the columns of A have unit length."""
    return _norms(by.scales[:, None] * x)


def _recorded(
    history: Float[Array, " entries"], step: Int[Array, ""], squares: Float[Array, " responses"]
) -> Float[Array, " entries"]:
    """The history, with the objective for these squared residuals from `step` on."""
    xp = backend_of(history).xp
    return xp.where(xp.arange(len(history), dtype=np.int32) < step, history, squares.sum() / 2)


def _norms(x: Inexact[Array, "rows columns"]) -> Float[Array, " columns"]:
    """The length of each column, even if their scales are far apart."""
    xp = backend_of(x).xp
    largest = xp.abs(x).max(axis=0)
    return largest * xp.sqrt(_squares(_divided(x, largest)))


def _squares(x: Inexact[Array, "rows columns"]) -> Float[Array, " columns"]:
    return abs2(x).sum(axis=0)


def _divided(
    x: Inexact[Array, "rows columns"], sizes: Float[Array, " columns"]
) -> Inexact[Array, "rows columns"]:
    """Each column over its size, unless that is zero."""
    return x / backend_of(x).xp.where(sizes == 0, 1, sizes)[None, :]
