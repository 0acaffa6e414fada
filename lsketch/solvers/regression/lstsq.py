"""`lstsq`: least squares in NumPy, as accurate as LAPACK's and faster on a tall matrix.

Every *route* makes a preconditioner and a first guess, which `conjugate_gradients.py` refines and
judges. Routes are tried in turn until one converges.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
import scipy

from lsketch.backend import Array, on_numpy
from lsketch.backend.arrays import adjoint, epsilon
from lsketch.core.checks import check_count, check_number, is_traced
from lsketch.core.matrices import (
    as_columns,
    as_dense,
    as_numbers,
    double_dtype,
    is_bcoo,
    is_jax,
    largest_magnitude,
    real_dtype,
    working_dtype,
)
from lsketch.operators import as_solvable, on_host
from lsketch.operators.base import Operator
from lsketch.operators.dense import spans
from lsketch.operators.sparse import as_csc
from lsketch.operators.tall import for_regression
from lsketch.runtime.blas_threads import one_blas_thread
from lsketch.runtime.threads import over_pieces
from lsketch.solvers.regression.conjugate_gradients import (
    LEAST_ROWS,
    REFERENCE_ROWS_PER_COLUMN,
    Preconditioner,
    Regression,
    from_sketch,
    from_svd,
    has_clear_rank,
    has_converged,
    is_determined,
    rank_cutoff,
    refine,
    refine_by_both,
    waypoint_at,
)

if TYPE_CHECKING:
    from jaxtyping import Float, Inexact

    from lsketch.sketches.base import HostSketch, Sketch

LstsqRoute = Literal["given", "gram", "count_sketch", "reference", "lapack"]

_MOST_STEPS = 200  # of one route
_GRAM_RANGE = 3e-7  # The Gram matrix gives singular values down to this share of the largest.
_LEAST_LENGTH = 1e-120  # of a column, so that its products with others do not underflow
_SKETCH_COST = 1000  # of the steps with a sketch, in the unit of `gram_cost`, for each entry
_LEAST_ASPECT = 16  # With fewer rows than this for each column, a sketch saves nothing.
_COLUMNS_PER_RESPONSE = 8  # The steps for one more response take as long as the QR of these.
_MOST_ENTRIES = 2**27  # of a dense array that is made from a matrix that is not dense
_SAMPLED_ROWS_PER_COLUMN = 2
_TILE_ROWS = 1024
_NONZEROS = 4  # in each column of the reference sketch


class LstsqResult(NamedTuple):
    """The result of `lstsq`, whose docstring explains the fields."""

    x: Array
    converged: bool
    iterations: int


def lstsq(
    a: Any, b: Any, *, ridge: float = 0.0, sketch: Sketch | None = None, seed: int = 0
) -> LstsqResult:
    """Minimises `|a @ x - b|^2 + ridge * |x|^2`, as accurately as LAPACK and for a tall `a` faster.

    A preconditioner comes from the Gram matrix if `a` is well conditioned, from a random sketch if
    it is tall, and otherwise from LAPACK. Conjugate gradients then refine x until it is exact for a
    matrix within rounding of `a` ([Epperly, Meier and Nakatsukasa,
    2024](https://arxiv.org/abs/2406.03468)). It runs in NumPy, and compiles nothing. It factors
    a (d, d) matrix, so it suits up to a few thousand columns. Under `jit`, use `least_squares`.

    If several x are best, it returns the shortest. With the columns scaled alike, a singular value
    below 1e-14 of the largest counts as zero, and in float32 one below 1e-6. The columns of a wide
    matrix are not scaled.

    Args:
        a: A real or complex matrix of shape (n, d): NumPy, SciPy sparse, JAX, BCOO, Dask, or a
            SciPy `LinearOperator` with a transpose. A wide one is made dense.
        b: Of shape (n,) or (n, responses).
        ridge: The weight of the penalty, which is scikit-learn's `alpha`.
        sketch: A sketch of shape (size, n) to precondition with, such as one from
            `learn_embedding`. A random sketch checks the result, and takes over if need be. A
            wide `a` has no use for one.
        seed: For the random sketches.

    Returns:
        A named tuple of three fields.

        - `x`, of shape (d,) or (d, responses). It has single precision if `a` and `b` both fit in
          float32, and double otherwise. It is a JAX array if `a` is one.
        - `converged`: whether x is the solution. It is false if the rank of `a` is unclear, or if
          the problem is so ill conditioned that rounding may have moved x by 2% or more.
        - `iterations`: the steps of conjugate gradients, each of which reads `a` once or twice.

    Raises:
        ValueError: If the shapes do not fit, the data or x is not finite, or `a` is not dense and
            `min(n, d) * d` is above 2^27.

    Examples:
        >>> a = np.random.default_rng(0).normal(size=(2000, 6))
        >>> b = np.random.default_rng(1).normal(size=2000)
        >>> result = lsketch.lstsq(a, b)
        >>> np.allclose(result.x, np.linalg.lstsq(a, b)[0], rtol=1e-12, atol=0), result.converged
        (True, True)
    """
    if is_traced(a, b, ridge, sketch):
        raise TypeError("lstsq runs in NumPy: under jit, vmap or grad, use lsketch.least_squares.")
    check_number("ridge", ridge)
    seed = check_count("seed", seed, minimum=0)
    a, b = as_solvable(a, "a", allow_complex=True), as_numbers(b, "b")
    check_right_side(a.shape, b.shape)
    given = None if sketch is None else _checked_sketch(sketch, a)
    dtype = working_dtype(a.dtype, b.dtype, x64=True)
    with np.errstate(all="ignore"), one_blas_thread():
        problem = regression_on_host(a, b, dtype)._replace(damping=math.sqrt(ridge))
        result = _solve_at_any_scale(problem, given, seed)
    x = result.x.reshape(-1, *b.shape[1:])
    if is_jax(a) or is_bcoo(a):
        import jax

        return result._replace(x=jax.device_put(x))
    return result._replace(x=x)


def choose_routes(problem: Regression, has_sketch: bool) -> list[LstsqRoute]:
    """The routes to try, the fastest first."""
    a, (n, d), responses = problem.a, problem.a.shape, problem.b.shape[1]
    if n < d:
        return ["lapack"]
    if has_sketch:
        return ["given"]
    routes: list[LstsqRoute] = []
    sketch_cost = _SKETCH_COST * a.product_cost + 2 * _sketch_size(n, d) * d**2
    if a.gram_cost <= sketch_cost and not _looks_ill_conditioned(problem):
        routes.append("gram")
    has_cheap_qr = _is_dense(a) and d <= _COLUMNS_PER_RESPONSE * (responses + 3)
    if has_cheap_qr or n <= max(_LEAST_ASPECT * d, LEAST_ROWS):
        return [*routes, "lapack"]
    # A CountSketch is the quickest to apply, but it fails if rows that carry much collide in it.
    return [*routes, "count_sketch", "reference"]


def solve(
    problem: Regression, routes: Sequence[LstsqRoute], given: HostSketch | None, seed: int
) -> LstsqResult:
    """The result of the first route that converges, or else that of the last."""
    n, iterations = problem.a.shape[0], 0
    x: Array = np.full((problem.a.shape[1], problem.b.shape[1]), np.nan)
    converged = False
    for route in routes:
        by = preconditioner_by(route, problem, seed)
        if by is None:
            continue
        if route == "given":
            end, _ = refine_by_both(problem, by_sketch(problem, given), by, 0.0, _MOST_STEPS)
        else:
            end = refine(problem, by, waypoint_at(problem, by.guess), 0.0, _MOST_STEPS)
        iterations += int(end.steps)
        x, converged = end.x, bool(has_converged(end, by, n, 0.0))
        if converged:
            break
    return LstsqResult(x, converged, iterations)


def preconditioner_by(route: LstsqRoute, problem: Regression, seed: int) -> Preconditioner | None:
    """The preconditioner that judges a route's result, or None if the route cannot serve."""
    n, d = problem.a.shape
    if route == "gram":
        return _by_gram(problem)
    if route == "lapack":
        return _by_wide_svd(problem) if n < d else _by_qr(problem, problem.a.to_array(), problem.b)
    if route == "count_sketch":
        return by_sketch(problem, _random_sketch(seed, _sketch_size(n, d), n, nonzeros=1))
    return by_reference(problem, seed)


def by_reference(problem: Regression, seed: int) -> Preconditioner:
    """The preconditioner from a sparse JL sketch, which suits any A; or from A, if it is short."""
    n, d = problem.a.shape
    size = max(REFERENCE_ROWS_PER_COLUMN * d, LEAST_ROWS)
    if n <= size:
        return _by_qr(problem, problem.a.to_array(), problem.b)
    return by_sketch(problem, _random_sketch(seed, size, n, _NONZEROS))


def by_sketch(problem: Regression, sketch: HostSketch) -> Preconditioner:
    """The preconditioner from a sketch."""
    return _by_qr(problem, problem.a.sketched_by(sketch), sketch @ problem.b)


def _by_qr(
    problem: Regression, a: Inexact[Array, "size d"], b: Inexact[Array, "size responses"]
) -> Preconditioner:
    """The preconditioner from dense stand-ins for A and b, which are factored in float64."""
    (size, d), dtype = a.shape, problem.b.dtype
    wide, eps = double_dtype(dtype), epsilon(problem.b)
    if size > 2 * d and b.shape[1] <= d:  # The SVD then gets d rows, and Q is never formed.
        triangle = _triangle([a, b], wide)
        a, b = triangle[:d, :d], triangle[:d, d:]
    a, b = a.astype(wide), b.astype(wide)
    by = from_sketch(a, b, eps)
    null = _null_space(by)
    if problem.damping:
        # x lies in the row space of A. A tiny ridge could not hold it there, but these rows do.
        null = null if has_clear_rank(by) else null[:, :0]
        walls = adjoint(null / np.hypot.reduce(abs(null) / _units(by)[:, None]))
        a = np.vstack([a, problem.damping * np.eye(d), walls])
        by = from_sketch(a, np.pad(b, ((0, len(a) - len(b)), (0, 0))), eps)
        null = null if by.is_kept.all() else _null_space(by)
    return _cast(_without(null, by), dtype)


def _triangle(blocks: list[Array], dtype: np.dtype) -> np.ndarray:
    """R of the QR of the blocks side by side. Tiles of rows that stay in the cache go first."""
    n, width = len(blocks[0]), sum(block.shape[1] for block in blocks)
    height = max(_TILE_ROWS, 4 * width)

    def of_tile(rows: slice) -> np.ndarray:
        tile = np.hstack([block[rows] for block in blocks], dtype=dtype)
        return np.asarray(np.linalg.qr(tile, "r"))

    def of_piece(piece: slice) -> np.ndarray:
        return np.vstack([of_tile(rows) for rows in spans(piece, n, height)])

    if n < 2 * height:
        return of_tile(slice(0, n))
    return _triangle([np.vstack(over_pieces(of_piece, n, blocks[0].nbytes, n // height))], dtype)


def _by_gram(problem: Regression) -> Preconditioner | None:
    """The preconditioner from `A'A` in float64, or None if that has lost A's weakest direction."""
    a, b, damping = problem
    gram = a.gram()
    is_zero = gram.diagonal() == 0  # Such a column gets the scale zero, which keeps its x at zero.
    gram += np.diag(np.where(is_zero, 1, np.square(damping)))
    lengths = np.sqrt(gram.diagonal().real)
    if not (np.isfinite(gram).all() and lengths.min() > _LEAST_LENGTH):
        return None
    squares, axes = np.linalg.eigh(gram / lengths / lengths[:, None])
    values, axes = np.sqrt(np.maximum(squares[::-1], 0)), axes[:, ::-1]
    if max(values[-1] / values[0], rank_cutoff(epsilon(b))) < _GRAM_RANGE:
        return None
    # The left singular vectors are `A R`, so the coordinates of b along them are `R' A' b`.
    scales = np.where(is_zero, 0, lengths)
    by = from_svd(scales, values, axes, np.zeros((len(values), 1)), epsilon(b))
    by = by._replace(guess=by.matrix @ (adjoint(by.matrix) @ a.adjoint_times(b)))
    return _cast(_without(_null_space(by), by), b.dtype)


def _by_wide_svd(problem: Regression) -> Preconditioner:
    """The preconditioner on the row space of a wide A, which holds the shortest solution."""
    a, b, damping = problem
    u, s, vt = on_numpy.guarded_svd(a.to_array().astype(double_dtype(b.dtype)))
    values = np.where(s > rank_cutoff(epsilon(b)) * s[0], np.hypot(s, damping), s)
    scale = values[0] or 1.0
    coordinates = np.where(values > 0, s / values, 0)[:, None] * (adjoint(u) @ b)
    by = from_svd(np.full(a.shape[1], scale), values / scale, adjoint(vt), coordinates, epsilon(b))
    return _cast(by, b.dtype)


def _null_space(by: Preconditioner) -> Inexact[np.ndarray, "d nullity"]:
    """A basis for the null space of A, in the user's units."""
    if by.is_kept.all() or not np.isfinite(by.matrix).all():
        return np.asarray(by.axes[:, :0])
    # Undoing the scales would magnify rounding in columns that take no part in a dependency. In
    # echelon form, each null vector names only its own columns, and the others can be cleared.
    null = np.asarray(by.axes[:, ~by.is_kept])
    pivots = scipy.linalg.qr(null.T, mode="r", pivoting=True)[1][: null.shape[1]]
    null = null @ np.linalg.inv(null[pivots])
    null[abs(null) < max(float(by.values[~by.is_kept][0]), 2 * rank_cutoff(epsilon(null)))] = 0
    null /= _units(by)[:, None]
    return null / abs(null).max(axis=0)


def _without(null: Inexact[np.ndarray, "d nullity"], by: Preconditioner) -> Preconditioner:
    """Keeps x orthogonal to the `null` vectors, so that it is the shortest solution."""
    inverse, matrix, guess = np.linalg.pinv(null), by.matrix, by.guess
    for _ in range(2):  # The first subtraction cancels, if the scales differ.
        matrix, guess = matrix - null @ (inverse @ matrix), guess - null @ (inverse @ guess)
    return by._replace(matrix=matrix, guess=guess)


def _units(by: Preconditioner) -> Float[np.ndarray, " d"]:
    return np.where(by.scales > 0, by.scales, 1)


def _cast(by: Preconditioner, dtype: np.dtype) -> Preconditioner:
    scales, values = (x.astype(real_dtype(dtype)) for x in (by.scales, by.values))
    axes, matrix, guess = (x.astype(dtype) for x in (by.axes, by.matrix, by.guess))
    return Preconditioner(scales, values, axes, by.is_kept, matrix, guess)


def _sketch_size(n: int, d: int) -> int:
    """The rows of the CountSketch. More would save fewer steps than their QR costs."""
    return max(min(64 * d, 40 * n // d, n // 8), 6 * d)


def _random_sketch(seed: int, size: int, n: int, nonzeros: int) -> HostSketch:
    """A stack of `nonzeros` CountSketches, scaled to keep lengths."""
    random, layer = np.random.default_rng([seed, nonzeros]), size // nonzeros
    draws = random.integers(2 * layer, size=(nonzeros, n), dtype=np.int32)
    positions = draws // 2 + layer * np.arange(nonzeros, dtype=np.int32)[:, None]
    return as_csc(size, positions, (1 - 2 * (draws % 2)).astype(np.float32) / nonzeros**0.5)


def _looks_ill_conditioned(problem: Regression) -> bool:
    """Whether a sample of a dense matrix's rows shows that its Gram matrix would be wasted."""
    a, (n, d) = problem.a, problem.a.shape
    stride = n // (_SAMPLED_ROWS_PER_COLUMN * d + 100)
    if not _is_dense(a) or stride < 4 or rank_cutoff(epsilon(problem.b)) > _GRAM_RANGE:
        return False
    rows = a.to_array()[::stride]
    gram = stride * (adjoint(rows) @ rows) + np.square(problem.damping) * np.eye(d)
    # A column that is zero in the sample, such as a rare indicator, says nothing.
    gram += np.diag(np.where(gram.diagonal() == 0, 1, -(_GRAM_RANGE**2) * gram.diagonal()))
    return not np.isfinite(on_numpy.cholesky(gram)).all()


def _solve_at_any_scale(problem: Regression, given: HostSketch | None, seed: int) -> LstsqResult:
    """`solve`, with b scaled to about one, and also A if it is near the limits of its dtype."""
    a, b, damping = problem
    (n, d), limits = a.shape, np.finfo(b.dtype)
    if not _is_dense(a) and min(n, d) * d > _MOST_ENTRIES:
        raise ValueError(
            f"a has {d} columns, so lstsq would need a dense {min(n, d)} x {d} array: use "
            "scipy.sparse.linalg.lsmr, or pass a dense array if it fits in memory."
        )
    largest_magnitude(b, "b")
    exponents = np.frexp(np.abs(b).max(axis=0))[1]
    problem = problem._replace(b=_times_two_to(-exponents, b))
    result = solve(problem, choose_routes(problem, given is not None), given, seed)
    # A NaN in A spreads to the result, so A is read again only to explain a failure.
    if not result.converged and (entries := a.entries()) is not None:
        size = max(largest_magnitude(entries, "a"), damping)
        if size and not limits.tiny**0.25 < size < limits.max**0.25:
            shift = min(-math.frexp(size)[1], limits.maxexp - 1)
            scaled = dataclasses.replace(a, source=a.source * 2.0**shift)
            problem = Regression(scaled, problem.b, damping * 2.0**shift)
            result = solve(problem, choose_routes(problem, given is not None), given, seed)
            exponents += shift
    x = _times_two_to(exponents, result.x)
    has_underflowed = result.x.any(axis=0) & (abs(x).max(axis=0) < limits.tiny)
    if not np.isfinite(x).all() or has_underflowed.any():
        raise ValueError(f"The solution is out of the range of {b.dtype}: rescale a or b.")
    return result._replace(x=x)


def _times_two_to(
    exponents: np.ndarray, x: Inexact[Array, "rows responses"]
) -> Inexact[np.ndarray, "rows responses"]:
    """Scales each column exactly, by a factor that may itself be out of range."""
    if x.dtype.kind == "c":
        return np.ldexp(x.real, exponents) + 1j * np.ldexp(x.imag, exponents)
    return np.ldexp(x, exponents)


def check_right_side(a_shape: tuple[int, ...], b_shape: tuple[int, ...]) -> None:
    """Refuses a b that does not fit the matrix."""
    n = a_shape[0]
    if len(b_shape) not in (1, 2) or b_shape[0] != n or 0 in b_shape:
        raise ValueError(
            f"a has {n} rows, so b must have the shape ({n},) or ({n}, responses), but has "
            f"{b_shape}."
        )


def regression_on_host(a: Any, b: Any, dtype: np.dtype) -> Regression:
    """The problem in NumPy and in `dtype`, for a checked matrix and right side."""
    operator = for_regression(on_host(a).astype(dtype))
    target = np.asarray(b.todense() if is_bcoo(b) else as_dense(b), dtype)
    return Regression(operator, as_columns(target))


def survives_float32(a: Any, b: Any, x: np.ndarray) -> bool:
    """Whether data that is rounded to float32 still determines x, the solution found with it."""
    with np.errstate(all="ignore"), one_blas_thread():
        problem = regression_on_host(a, b, np.dtype(float))
        point = waypoint_at(problem, as_columns(x).astype(float))
        return bool(is_determined(point, by_reference(problem, 0), a.shape[0], epsilon(x)))


def _checked_sketch(sketch: Sketch, a: Any) -> HostSketch:
    from lsketch.sketches.base import check_height, check_sketch, host_matrix  # They import JAX.

    check_sketch(sketch)
    check_height(sketch, a)
    return host_matrix(sketch)


def _is_dense(a: Operator) -> bool:
    """Whether all entries of A lie in memory."""
    entries = a.entries()
    return entries is not None and entries.ndim == 2
