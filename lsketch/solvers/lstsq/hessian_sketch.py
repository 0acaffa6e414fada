"""The iterative Hessian sketch, for constrained least squares."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from lsketch.core.checks import check_count, check_key
from lsketch.core.linalg.inverse import whitener
from lsketch.core.matrices import Matrix, as_columns, working_dtype
from lsketch.core.parallel.meshes import on_any_mesh
from lsketch.core.products import Operand
from lsketch.sketches.base import Sketch, check_height, check_sketch
from lsketch.sketches.random import count_sketch
from lsketch.solvers.lstsq.constraints import Projection
from lsketch.solvers.lstsq.descent import Metric, descend
from lsketch.solvers.lstsq.distortion import Distortion, distortion_of, reference_frame
from lsketch.solvers.lstsq.system import (
    Solution,
    as_system,
    check_system,
    dense_target,
    for_loops,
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
    by O(rho) (Pilanci and Wainwright, 2016; Li et al., "Learning the Positions in CountSketch",
    equation 2.2). A step reads `a` twice. The whole solve works under `jit` and `vmap`.

    Args:
        key: A JAX random key, for fresh sketches and the guard.
        sketch: One sketch of shape (size, n) for all steps; or a sequence, used in turn; or a
            size, for a fresh CountSketch in each step; or a function from a key to a fresh sketch.
        a: A real matrix of shape (n, d): NumPy, JAX, SciPy sparse or BCOO.
        b: Of shape (n,) or (n, responses).
        constraint: `l1_ball(radius)`, `nuclear_ball(radius)`, or any JAX function that maps x to
            the nearest point of a convex set. Each new function object is compiled anew.
        steps: The most steps to take.
        line_search: With it, the objective never rises. Without it, the step is the paper's, and
            a poor sketch makes it diverge.
        guard: Whether each step draws a CountSketch of the same size, and uses it if its estimated
            Z2 / Z1 is lower (the paper's Algorithm 6; see `estimate_distortion`).
        tolerance: Stops when a step promises to move `a @ x` by less than this share of the
            residual. By default the root of the dtype's precision.

    Returns:
        `x` of shape (d,) or (d, responses), `history`, `converged`, `steps`, `fallbacks` and
        `reason`. Where the minimiser is not unique, `x` is one of them. A random sketch of the
        solver's own checks the result, and takes over if the given one stopped short.

    Raises:
        ValueError: If the shapes do not fit, or the data is not finite. Under a JAX
            transformation, non-finite data gives NaNs.
    """
    check_key(key)
    a, b = check_system(a, b)
    given, fresh = _sources(key, sketch, a, guard)
    dtype = working_dtype(a.dtype, b.dtype, *(part.dtype for part in given))
    steps = check_count("steps", steps, minimum=0)
    project = _as_projection(constraint, jax.ShapeDtypeStruct((a.shape[1], *b.shape[1:]), dtype))
    data = for_loops(a, dtype), dense_target(b, dtype)
    options = project, tolerance_for(tolerance, dtype), fresh, steps, bool(line_search)
    result = _solve(key, given, *data, *options)
    check_solution(result.history[0] if not line_search else result.history, given, a, b)
    return result


def _sources(
    key: PRNGKeyArray, sketch: Sketch | Sequence[Sketch] | int | Draw, a: Matrix, guard: bool
) -> tuple[tuple[Sketch, ...], int | Draw | None]:
    """The given sketches, and how to draw fresh ones."""
    if isinstance(sketch, Sketch | list | tuple):
        given = (sketch,) if isinstance(sketch, Sketch) else tuple(sketch)
        if not given:
            raise ValueError("The sequence of sketches is empty: pass at least one.")
        for part in given:
            check_sketch(part)
            check_height(part, a)
        return given, max(part.shape[0] for part in given) if guard else None
    if guard:
        raise ValueError("guard compares a learned sketch with a random one: pass a Sketch.")
    if not callable(sketch):
        if getattr(sketch, "ndim", 0):
            check_sketch(sketch)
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
    is_ours = isinstance(constraint, jax.tree_util.Partial)
    project = constraint if is_ours else jax.tree_util.Partial(constraint)
    if not is_ours and (shape := getattr(jax.eval_shape(constraint, x), "shape", None)) != x.shape:
        raise ValueError(f"constraint must keep the shape {x.shape} of x, but returns {shape}.")
    return project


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
        _metric(key, given, fresh, a),
        project if constraint else None,
        steps,
        None if line_search else 1.0,
        tolerance,
    )
    return result._replace(x=result.x.reshape(shape))


def _metric(
    key: PRNGKeyArray, given: tuple[Sketch, ...], fresh: int | Draw | None, a: Operand
) -> Metric:
    frame_key, draw_key = jax.random.split(key)

    def draw(step: Array) -> Array:
        key = jax.random.fold_in(draw_key, step)
        if callable(fresh):
            return fresh(key).apply(a)
        assert fresh is not None
        return count_sketch(key, fresh, a.shape[0], dtype=a.dtype).apply(a)

    if not given:
        return lambda step: (whitener(draw(step)), jnp.bool_(False))
    products = [sketch.apply(a) for sketch in given]
    whiteners = jnp.stack([whitener(product) for product in products])
    if fresh is None:
        return lambda step: (whiteners[step % len(given)], jnp.bool_(False))

    frame = reference_frame(frame_key, a)
    ratios = jnp.stack([_ratio(distortion_of(product, *frame)) for product in products])

    def guarded(step: Array) -> tuple[Array, Array]:
        product, turn = draw(step), step % len(given)
        is_fallback = _ratio(distortion_of(product, *frame)) < ratios[turn]
        return jnp.where(is_fallback, whitener(product), whiteners[turn]), is_fallback

    return guarded


def _ratio(distortion: Distortion) -> Array:
    return distortion.z2 / jnp.maximum(distortion.z1, jnp.finfo(distortion.z1.dtype).eps)
