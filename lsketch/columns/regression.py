"""Regression in the entrywise l_p norm by iteratively reweighted least squares, for many targets.

Each target, a column of the user's matrix, is a row of `targets` here, and so is its residual. The
cost of a residual is the sum of `|entry| ** p`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from lsketch.backend.arrays import matmul, reciprocal
from lsketch.backend.inverse import column_scales, range_basis, shortest_solution
from lsketch.backend.on_jax import rarely, unbatched_on_cpu, while_loop
from lsketch.core.checks import check_exponent
from lsketch.core.matrices import Matrix, as_columns, as_matrix, as_real, to_host, working_dtype
from lsketch.operators.rounding import check_fit
from lsketch.runtime.blas_threads import one_blas_thread
from lsketch.runtime.meshes import on_any_mesh
from lsketch.stream.blocks import each_chunk

_MAX_STEPS = 300
_TOLERANCE = 1e-5  # the iteration stops once a step lowers the costs by less than this mean share
# Entries of a residual below this share of its mean size are weighted as if they were that large.
_SMOOTHING = 3e-4
_STEP_LENGTHS = (1.0, 2.0, 4.0)  # the multiples of each step that are tried

# In units of the usual size of a residual's entries: the size above which an entry is wild, and the
# size to which entries are clipped.
_WILD = 300
_CLIP = 30
_SETTLED = 1e-3  # corrections end once they change no entry by this share of the clipping limit
_MAX_CORRECTIONS = 8
# `_usual_size` averages logarithms this many times, clipping them this far above the last average.
_MEAN_ROUNDS = 3
_LOG_CLIP = 2


class _Reweighting(NamedTuple):
    residuals: Float[Array, "d n"]
    costs: Float[Array, " d"]
    gain: Float[Array, ""]
    """The mean share of a cost that the last step took off."""
    steps_taken: Array | int


def lp_residuals(
    basis: Float[Array, "n k"],
    targets: Float[Array, "d n"],
    p: float,
    steps: int,
    entry_weights: Array | None = None,
) -> Float[Array, "d n"]:
    """The residual of each target after at most `steps` steps of its l_p fit by `basis`.

    The targets must be scaled to moderate entries. `entry_weights` multiply the entries' costs.
    """

    def cost_of(residuals: Array) -> Array:
        if entry_weights is not None:
            residuals = residuals * entry_weights ** (1 / p)
        return lp_cost(residuals, p)

    q, in_span = range_basis(basis)
    k = q.shape[1]
    # Every normal matrix is a weighted sum of the same outer products: one product gives all.
    first, second = np.triu_indices(k)
    pairs = q[:, first] * q[:, second]
    pair_of_entry = np.zeros((k, k), np.int32)
    pair_of_entry[first, second] = np.arange(len(first))
    pair_of_entry[second, first] = np.arange(len(first))

    def take_step(state: _Reweighting) -> _Reweighting:
        residuals, costs = state.residuals, state.costs
        weights = lp_weights(residuals, p)
        if entry_weights is not None:
            weights = weights * entry_weights
        normal = matmul(weights, pairs)[:, pair_of_entry] + jnp.diag(1 - in_span)[None]
        coefficients = jax.vmap(_solve_positive)(normal, matmul(weights * residuals, q))
        change = matmul(coefficients, q.T)

        # Reweighting creeps along one direction for many steps, so longer steps are tried too.
        costs_after_steps = [cost_of(residuals - length * change) for length in _STEP_LENGTHS]
        trials = jnp.stack([costs, *costs_after_steps])
        best = jnp.where(jnp.isnan(trials), jnp.inf, trials).argmin(axis=0)
        length = jnp.array((0.0, *_STEP_LENGTHS), q.dtype)[best][:, None]
        residuals = jnp.where(length > 0, residuals - length * change, residuals)
        new_costs = jnp.take_along_axis(trials, best[None], axis=0)[0]

        total_gain = ((costs - new_costs) * reciprocal(costs)).sum()
        nonzero_costs = jnp.maximum(jnp.sign(costs).sum(), 1)
        return _Reweighting(residuals, new_costs, total_gain / nonzero_costs, state.steps_taken + 1)

    def goes_on(state: _Reweighting) -> Array:
        return (state.gain > _TOLERANCE) & (state.steps_taken < steps)

    least_squares = targets - matmul(matmul(targets, q), q.T)
    start = _Reweighting(
        least_squares, cost_of(least_squares), gain=jnp.ones((), q.dtype), steps_taken=0
    )
    end = while_loop(goes_on, take_step, start)
    # For a sparse target the best fit is often zero, which reweighting only approaches.
    return jnp.where((cost_of(targets) < end.costs)[:, None], targets, end.residuals)


def lp_cost(rows: Float[Array, "d n"], p: float) -> Float[Array, " d"]:
    """The sum of `|entry| ** p` in each row."""
    return (jnp.abs(rows) if p == 1 else jnp.abs(rows) ** p).sum(axis=1)


def lp_norms(columns: Float[Array, "n d"], p: float) -> Float[Array, " d"]:
    """The l_p norm of each column, computed without overflow."""
    scales = jnp.abs(columns).max(axis=0)
    return scales * jnp.linalg.norm(columns * reciprocal(scales)[None, :], p, axis=0)


def lp_weights(residuals: Float[Array, "d n"], p: float) -> Float[Array, "d n"]:
    """The weights `|residual| ** (p - 2)`, with each row in units of its mean size, and capped."""
    sizes = jnp.abs(residuals)
    relative = jnp.maximum(sizes * reciprocal(sizes.mean(axis=1, keepdims=True)), _SMOOTHING)
    return 1 / relative if p == 1 else relative ** (p - 2)


@on_any_mesh
def lp_regression(basis: Matrix, a: Matrix, *, p: float = 1.0) -> Float[Array, " k *d"]:
    """The X that minimises the sum of `|basis @ X - a| ** p` over all entries.

    It runs iteratively reweighted least squares on a few megabytes of columns at a time, until the
    cost settles. The cost is then within about 0.1% of the optimum, not counting the cost of gross
    outliers, which may have any size. The function works under `jit` and `vmap`.

    Args:
        basis: Of shape (n, k). Its columns may be zero or dependent.
        a: Of shape (n, d) or (n,), dense or sparse.
        p: At least 1, and below 2.

    Returns:
        X, of shape (k, d), or (k,) for a vector.
    """
    a = as_real(a, "a")
    x, _, _ = _solve_in_chunks(basis, as_columns(a), p)
    check_fit(as_real(basis, "basis"), a, x)
    return x[:, 0] if a.ndim == 1 else x


def lp_error(a: Matrix, columns: ArrayLike, *, p: float = 1.0) -> float:
    """`min |A[:, columns] @ X - A|_p / |A|_p` in the entrywise norm.

    It solves `lp_regression` for every column. A zero matrix has the error zero.

    Args:
        a: A, of shape (n, d), dense or sparse.
        columns: Indices from 0 to d - 1, as from `select_columns`.
        p: At least 1, and below 2.
    """
    host = to_host(as_matrix(a, "a"))
    columns = np.asarray(columns)
    is_list = columns.ndim == 1 and columns.size and columns.dtype.kind in "iu"
    if not is_list or columns.min() < 0 or columns.max() >= host.shape[1]:
        raise ValueError(f"columns must list column numbers, from 0 to {host.shape[1] - 1}.")
    _, *norms = _solve_in_chunks(host[:, columns], host, p)
    error, whole = np.linalg.norm(np.asarray(norms, np.float64), p, axis=1)
    return float(error / whole) if whole else 0.0


def _solve_in_chunks(basis: Matrix, given: Matrix, p: float) -> list[Array]:
    """X, and the l_p norms of each column's residual and of the column itself."""
    check_exponent(p)
    a: Any = as_matrix(given, "a")
    basis = as_matrix(basis, "basis")
    if basis.shape[0] != a.shape[0]:
        raise ValueError(
            f"basis has {basis.shape[0]} rows and a has {a.shape[0]}: they must agree."
        )
    dtype = working_dtype(basis.dtype, a.dtype)
    dense = jnp.hstack([chunk[:count].T for chunk, count in each_chunk(basis.T, dtype, "basis")])
    fits = []
    with one_blas_thread():
        for chunk, count in each_chunk(as_real(a.T, "a"), dtype, "a"):
            padded = jax.block_until_ready(_regress(dense, chunk, p))
            fits.append([field[..., :count] for field in padded])
    return [jnp.concatenate(pieces, axis=-1) for pieces in zip(*fits, strict=True)]


@jax.jit(static_argnames="p")
def _regress(
    basis: Float[Array, "n k"], targets: Float[Array, "d n"], p: float
) -> tuple[Float[Array, "k d"], Float[Array, " d"], Float[Array, " d"]]:
    x, residuals = _fit(basis, targets, p)
    x, residuals = _refit_without_wild_entries(basis, targets, x, residuals, p)
    return x, lp_norms(residuals.T, p), lp_norms(targets.T, p)


def _fit(
    basis: Array, targets: Array, p: float, entry_weights: Array | None = None
) -> tuple[Array, Array]:
    """Returns X, of shape (k, d), and the residuals (d, n), for targets of any scale."""
    scales = column_scales(targets.T)[:, None]
    unit = targets / scales
    residuals = lp_residuals(basis, unit, p, _MAX_STEPS, entry_weights)
    return shortest_solution(basis, (unit - residuals).T) * scales.T, residuals * scales


@unbatched_on_cpu
def _solve_positive(matrix: Array, vector: Array) -> Array:
    return jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(matrix), vector)


class _Correction(NamedTuple):
    x: Float[Array, "k d"]
    is_active: Bool[Array, " d"]
    """Whether the fit of each of the d targets is still being corrected."""
    corrections: Array | int


def _refit_without_wild_entries(
    basis: Array, targets: Array, x: Array, residuals: Array, p: float
) -> tuple[Array, Array]:
    """Returns `x` and `residuals`, corrected for the targets whose residual has a wild entry.

    A wild entry is an outlier hundreds of times the usual residual. It dominates the cost, so that
    the other entries are lost in the stopping rule and in rounding error. Yet the optimum depends
    on it only through the derivative of its cost.

    Each correction fits the clipped residual, with weights that give a clipped entry the derivative
    that it had before. A correction is kept only if it lowers the target's true cost.

    `basis` has the shape (n, k) and `x` the shape (k, d). `targets` and `residuals` have a row of
    length n for each of the d targets.
    """
    is_wild = jnp.abs(residuals) > _WILD * _usual_size(residuals)
    needs_refit = is_wild.any(axis=1) & jnp.isfinite(x).all(axis=0)

    def correct(state: _Correction) -> _Correction:
        residuals = targets - matmul(state.x.T, basis.T)
        limit = _CLIP * _usual_size(residuals)
        entry_weights = None  # for p = 1, the derivative does not depend on an entry's size
        if p != 1:
            entry_weights = jnp.maximum(jnp.abs(residuals) * reciprocal(limit), 1) ** (p - 1)
        change, _ = _fit(basis, jnp.clip(residuals, -limit, limit), p, entry_weights)
        moved = matmul(change.T, basis.T)
        is_better = state.is_active & (_change_of_cost(residuals, moved, p) < 0)
        is_settled = jnp.abs(moved).max(axis=1) < _SETTLED * limit[:, 0]
        return _Correction(
            x=jnp.where(is_better[None, :], state.x + change, state.x),
            is_active=is_better & ~is_settled,
            corrections=state.corrections + 1,
        )

    def goes_on(state: _Correction) -> Array:
        return state.is_active.any() & (state.corrections < _MAX_CORRECTIONS)

    def refit() -> tuple[Array, Array]:
        beats_zero = _change_of_cost(targets, matmul(x.T, basis.T), p) <= 0  # False for NaN
        starts_at_zero = needs_refit & ~beats_zero
        start = _Correction(jnp.where(starts_at_zero[None, :], 0, x), needs_refit, corrections=0)
        new_x = while_loop(goes_on, correct, start).x
        new_residuals = targets - matmul(new_x.T, basis.T)
        return new_x, jnp.where(needs_refit[:, None], new_residuals, residuals)

    return rarely(needs_refit.any(), refit, lambda: (x, residuals))


def _usual_size(rows: Float[Array, "d n"]) -> Float[Array, "d 1"]:
    """About the median of each row's non-zero sizes, with no sort: a clipped geometric mean."""
    is_used = rows != 0
    logs = jnp.log(jnp.where(is_used, jnp.abs(rows), 1))
    count = jnp.maximum(is_used.astype(rows.dtype).sum(axis=1, keepdims=True), 1)
    level = jnp.full_like(count, jnp.inf)
    for _ in range(_MEAN_ROUNDS):
        clipped = jnp.where(is_used, jnp.minimum(logs, level + _LOG_CLIP), 0)
        level = clipped.sum(axis=1, keepdims=True) / count
    return jnp.exp(level)


def _change_of_cost(residuals: Array, moved: Array, p: float) -> Float[Array, " d"]:
    """`lp_cost(residuals - moved) - lp_cost(residuals)`, computed without cancellation.

    Each row has a positive scale factor of its own, so only the sign is meaningful.
    """
    unit = reciprocal(jnp.abs(moved).max(axis=1, keepdims=True))
    sizes = jnp.abs(residuals)
    ratios = moved * reciprocal(residuals)
    # Where the move is a small part of the residual, a Taylor series replaces the difference.
    is_small_move = jnp.abs(moved) < sizes / 100
    first_order = -p * jnp.sign(residuals) * (unit * moved) * (unit * sizes) ** (p - 1)
    by_series = first_order * (1 - (p - 1) * ratios / 2)
    by_difference = (unit * jnp.abs(residuals - moved)) ** p - (unit * sizes) ** p
    return jnp.where(is_small_move, by_series, by_difference).sum(axis=1)
