"""The iterative Hessian sketch, for constrained least squares."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from lsketch.backend.inverse import whitener
from lsketch.core.checks import check_count, check_key
from lsketch.core.matrices import Matrix, as_columns, working_dtype
from lsketch.operators.products import Operand, for_loops
from lsketch.runtime.meshes import on_any_mesh
from lsketch.sketches.base import Sketch, check_height, check_sketch
from lsketch.sketches.random import count_sketch
from lsketch.solvers.lstsq.constraints import Projection
from lsketch.solvers.lstsq.descent import PreconditionerAt, descend
from lsketch.solvers.lstsq.distortion import Distortion, distortion_of, estimate_whitening
from lsketch.solvers.lstsq.system import (
    Solution,
    as_system,
    check_system,
    dense_target,
    tolerance_for,
)
from lsketch.solvers.results import check_solution

Draw = Callable[[PRNGKeyArray], Sketch]


@on_any_mesh
def ihs(
    key: PRNGKeyArray,
    sketch: Sketch | Sequence[Sketch] | int | Draw,
    a: Matrix,
    b: Matrix,
    *,
    constraint: Projection | None = None,
    steps: int = 100,
    line_search: bool = True,
    guard: bool = False,
    tolerance: float | None = None,
) -> Solution:
    """Minimises `|a @ x - b|^2 / 2` over a convex set, with a sketched Hessian in each step.

    If the sketches embed the columns of `a` with error rho, each step shrinks `|a @ (x - best)|`
    by O(rho). This is the iterative Hessian sketch of Pilanci and Wainwright (2016), and equation
    2.2 of [Li et al. (2023)](https://arxiv.org/abs/2306.06611). A step reads `a` twice, and once
    more if it draws a sketch. The whole solve works under `jit` and `vmap`.

    Args:
        key: A JAX random key, for fresh sketches and the guard.
        sketch: One sketch of shape (size, n) for all steps; or a sequence, used in turn; or a
            size, for a fresh CountSketch in each step; or a function from a key to a fresh sketch.
        a: A real matrix of shape (n, d): NumPy, JAX, SciPy sparse or BCOO.
        b: Of shape (n,) or (n, responses).
        constraint: `l1_ball(radius)`, `nuclear_ball(radius)`, or any JAX function that maps x to
            the nearest point of a convex set. Each new function object is compiled anew.
        steps: The most steps to take.
        line_search: Whether an exact line search sets each step's length, so that the objective
            never rises. Otherwise the length is one, as in the paper, and a poor sketch makes the
            iteration diverge.
        guard: Whether each step draws a CountSketch of the same size, and uses it if its estimated
            `z2 / z1` is lower; see `estimate_distortion`. This is Algorithm 6 of Li et al.
        tolerance: Stops when a step promises to move `a @ x` by less than this share of the
            residual. By default `sqrt(eps)`, for the machine epsilon of the dtype.

    Returns:
        A `Solution`, with `x` of shape (d,) or (d, responses). If there are several minimisers,
        `x` is one of them. The solver checks the result with a random sketch of its own, which
        takes over if the given sketch stopped short of the minimum.

    Raises:
        ValueError: If the shapes do not fit, or the data is not finite. Under a JAX
            transformation, non-finite data gives NaNs.

    Examples:
        >>> a = np.random.default_rng(0).normal(size=(2000, 6))
        >>> b = a @ np.array([0, 0, 0, 0, 4, 4])
        >>> sketch = lsketch.count_sketch(key, 100, 2000)
        >>> solution = lsketch.ihs(key, sketch, a, b, constraint=lsketch.l1_ball(6))
        >>> np.allclose(solution.x, [0, 0, 0, 0, 3, 3], atol=0.1), solution.reason
        (True, 'converged')
    """
    check_key(key)
    a, b = check_system(a, b)
    given, fresh = _sources(key, sketch, a, guard)
    dtype = working_dtype(a.dtype, b.dtype, *(part.dtype for part in given))
    steps = check_count("steps", steps, minimum=0)
    like_x = jax.ShapeDtypeStruct((a.shape[1], *b.shape[1:]), dtype)
    project = _as_projection(constraint, like_x)
    operand = for_loops(a, dtype)
    target = dense_target(b, dtype)
    tolerance = tolerance_for(tolerance, dtype)
    result = _solve(
        key, given, operand, target, project, tolerance, fresh, steps, bool(line_search)
    )
    # A fixed step may diverge on finite data, so then only the start must be finite.
    must_be_finite = result.history if line_search else result.history[0]
    check_solution(must_be_finite, given, a, b)
    return result


def _sources(
    key: PRNGKeyArray, sketch: Sketch | Sequence[Sketch] | int | Draw, a: Matrix, guard: bool
) -> tuple[tuple[Sketch, ...], int | Draw | None]:
    """The given sketches, and how to draw fresh ones: a CountSketch's size, a function or None."""
    if isinstance(sketch, Sketch | list | tuple):
        given = (sketch,) if isinstance(sketch, Sketch) else tuple(sketch)
        if not given:
            raise ValueError("The sequence of sketches is empty: pass at least one.")
        for part in given:
            check_sketch(part)
            check_height(part, a)
        guard_size = max(part.shape[0] for part in given) if guard else None
        return given, guard_size
    if guard:
        raise ValueError("guard compares a learned sketch with a random one: pass a Sketch.")
    if not callable(sketch):
        if getattr(sketch, "ndim", 0):
            check_sketch(sketch)  # This refuses an array with a better message than `check_count`.
        return (), check_count("The size of the sketch", sketch)
    example = jax.eval_shape(sketch, key)
    check_sketch(example)
    check_height(example, a)
    return (), sketch


def _as_projection(constraint: Projection | None, x: jax.ShapeDtypeStruct) -> Projection | None:
    """The constraint as a pytree, so that a new radius needs no new compilation."""
    if constraint is None:
        return None
    if not callable(constraint):
        raise TypeError(
            f"constraint must be a projection such as lsketch.l1_ball(radius), not {constraint!r}."
        )
    if isinstance(constraint, jax.tree_util.Partial):
        return constraint
    shape = getattr(jax.eval_shape(constraint, x), "shape", None)
    if shape != x.shape:
        raise ValueError(f"constraint must keep the shape {x.shape} of x, but returns {shape}.")
    return jax.tree_util.Partial(constraint)


@jax.jit(static_argnames=("fresh", "steps", "line_search"))
def _solve(
    key: PRNGKeyArray,
    given: tuple[Sketch, ...],
    a: Operand,
    b: Array,
    constraint: Projection | None,
    tolerance: float,
    fresh: int | Draw | None,
    steps: int,
    line_search: bool,
) -> Solution:
    shape = a.shape[1], *b.shape[1:]

    def project(x: Array) -> Array:
        assert constraint is not None
        return as_columns(constraint(x.reshape(shape)).astype(x.dtype))

    result = descend(
        as_system(a, b),
        preconditioner_at=_preconditioner_at(key, given, fresh, a),
        project=project if constraint else None,
        steps=steps,
        step_size=None if line_search else 1.0,
        tolerance=tolerance,
    )
    return result._replace(x=result.x.reshape(shape))


def _preconditioner_at(
    key: PRNGKeyArray, given: tuple[Sketch, ...], fresh: int | Draw | None, a: Operand
) -> PreconditionerAt:
    """Each step's preconditioner: from a fresh sketch, a given one, or the better of the two."""
    whitening_key, draw_key = jax.random.split(key)

    def draw(step: Array) -> Array:
        key = jax.random.fold_in(draw_key, step)
        if callable(fresh):
            return fresh(key).apply(a)
        assert fresh is not None
        return count_sketch(key, fresh, a.shape[0], dtype=a.dtype).apply(a)

    if not given:
        return lambda step: (whitener(draw(step)), jnp.bool_(False))
    products = [sketch.apply(a) for sketch in given]
    preconditioners = jnp.stack([whitener(product) for product in products])
    if fresh is None:
        return lambda step: (preconditioners[step % len(given)], jnp.bool_(False))

    whitening, null = estimate_whitening(whitening_key, a)
    ratios = jnp.stack(
        [_error_factor(distortion_of(product, whitening, null)) for product in products]
    )

    def guarded(step: Array) -> tuple[Array, Array]:
        product = draw(step)
        turn = step % len(given)
        is_fallback = _error_factor(distortion_of(product, whitening, null)) < ratios[turn]
        return jnp.where(is_fallback, whitener(product), preconditioners[turn]), is_fallback

    return guarded


def _error_factor(distortion: Distortion) -> Array:
    """`z2 / z1`, which bounds the factor by which a step of length one multiplies the error."""
    return distortion.z2 / jnp.maximum(distortion.z1, jnp.finfo(distortion.z1.dtype).eps)
