"""The iterative Hessian sketch, for least squares within a convex set.

A constraint is given by its Euclidean projection. `_constrained_step` uses that to project in the
norm of the sketched Hessian.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from lsketch.backend.arrays import frobenius_norm, matmul, reciprocal
from lsketch.backend.inverse import pseudo_inverse, whitener
from lsketch.backend.on_jax import guarded_svd, rarely, while_loop
from lsketch.core.checks import check_count, check_key, check_number
from lsketch.core.matrices import Matrix, as_columns, working_dtype
from lsketch.operators.base import Operator
from lsketch.operators.on_device import on_device
from lsketch.runtime.meshes import on_any_mesh
from lsketch.sketches.base import Sketch, check_height, check_sketch
from lsketch.sketches.random import count_sketch
from lsketch.solvers.regression.first_order import (
    DescentState,
    Stepping,
    System,
    as_system,
    descend,
    move,
    origin_of,
)
from lsketch.solvers.regression.guard import Distortion, estimate, guard, yardstick_for
from lsketch.solvers.regression.system import (
    Solution,
    check_system,
    confirmed,
    dense_target,
    reference_preconditioner,
    tolerance_for,
)
from lsketch.solvers.results import check_solution

Projection = Callable[[Array], Array]
Draw = Callable[[PRNGKeyArray], Sketch]
PreconditionerAt = Callable[[Int[Array, ""]], tuple[Float[Array, "d d"], Bool[Array, ""]]]
"""Maps a step's number to its preconditioner, and to whether the guard's sketch supplied it."""

# The settings of ADMM.
_MAX_ITERATIONS = 2000
_INNER_TOLERANCE = 1e-4  # It stops when the error of the step is this share of the step's norm.
_RELAXATION = 1.6  # This is over-relaxation, since it is above one.
# At this interval the penalty is multiplied by `sqrt(primal gap / dual gap)`, within these limits.
_ITERATIONS_PER_PENALTY = 25
_LEAST_FACTOR = 0.2
_MOST_FACTOR = 5
_RATIO_WITHOUT_DUAL_GAP = 9  # It stands for the ratio of the gaps if the dual gap is zero.


def iterative_hessian_sketch(
    system: System,
    preconditioner_at: PreconditionerAt,
    project: Projection | None,
    stepping: Stepping,
) -> Solution:
    """Equation 2.2 of Li et al.: Newton's steps, with `(S A)' S A` in place of the Hessian.

    Step t minimises `|S A (x - x_t)|^2 / 2 - <A' (b - A x_t), x - x_t>` over the set C, on which
    `project` projects. Its sketch S enters through `R = preconditioner_at(t)`, since `R R'` is the
    inverse of the sketched Hessian. The paper's steps have `stepping.step_size = 1`.

    Departures: `move` can set the step's length by a line search, decides when to stop, and hands
    over to the reference preconditioner. With the line search and a constraint, it also corrects
    the scale of the sketched Hessian, by `step_scale`.
    """
    reference = reference_preconditioner(system.a)

    def take_step(last: DescentState) -> DescentState:
        r, is_fallback = preconditioner_at(last.steps)
        r = jnp.where(last.uses_reference, reference, r)
        negative_gradient = system.a.adjoint_times(last.residual)
        step = last.step_scale * system.unit * matmul(r, matmul(r.T, negative_gradient))
        if project is None:
            return move(system, last, step, negative_gradient, stepping, is_fallback=is_fallback)
        step, distance = _constrained_step(project, last.x, step, r)
        return move(
            system,
            last,
            step,
            negative_gradient,
            stepping,
            is_fallback=is_fallback,
            sketched_curvature=(matmul(pseudo_inverse(r.T).T, step / system.unit) ** 2).sum(),
            missed_gain=(distance / system.unit) ** 2 / last.step_scale,
        )

    start = origin_of(system) if project is None else project(origin_of(system))
    return descend(system, take_step, start, stepping)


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
    operator = on_device(a, dtype, for_loops=True)
    target = dense_target(b, dtype)
    tolerance = tolerance_for(tolerance, dtype)
    result = _solve(
        key, given, operator, target, project, tolerance, fresh, steps, bool(line_search)
    )
    # A fixed step may diverge on finite data, so then only the start must be finite.
    must_be_finite = result.history if line_search else result.history[0]
    is_spoiled = check_solution(must_be_finite, given, a, b)
    return confirmed(result, a, b, is_spoiled)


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
    a: Operator,
    b: Float[Array, " n *responses"],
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

    result = iterative_hessian_sketch(
        as_system(a, b),
        _preconditioner_at(key, given, fresh, a),
        project if constraint else None,
        Stepping(steps, None if line_search else 1.0, tolerance),
    )
    return result._replace(x=result.x.reshape(shape))


def _preconditioner_at(
    key: PRNGKeyArray, given: tuple[Sketch, ...], fresh: int | Draw | None, a: Operator
) -> PreconditionerAt:
    """Each step's preconditioner: from a fresh sketch, a given one, or the better of the two."""
    yardstick_key, draw_key = jax.random.split(key)

    def draw(step: Int[Array, ""]) -> Float[Array, "size d"]:
        key = jax.random.fold_in(draw_key, step)
        if callable(fresh):
            return a.sketched_by(fresh(key))
        assert fresh is not None
        return a.sketched_by(count_sketch(key, fresh, a.shape[0], dtype=a.dtype))

    if not given:
        return lambda step: (whitener(draw(step)), jnp.bool_(False))
    products = [a.sketched_by(sketch) for sketch in given]
    preconditioners = jnp.stack([whitener(product) for product in products])
    if fresh is None:
        return lambda step: (preconditioners[step % len(given)], jnp.bool_(False))

    yardstick = yardstick_for(yardstick_key, a)
    distortions = jnp.array([estimate(product, yardstick) for product in products])

    def guarded(step: Int[Array, ""]) -> tuple[Float[Array, "d d"], Bool[Array, ""]]:
        turn = step % len(given)
        return guard(Distortion(*distortions[turn]), preconditioners[turn], draw(step), yardstick)

    return guarded


def l1_ball(radius: float) -> Projection:
    """The constraint that the absolute entries of x add up to at most `radius`: the LASSO.

    Args:
        radius: A number that is not negative. It may be traced, since the result is a pytree.

    Returns:
        A function for `ihs`, which maps x, of any shape, to the nearest such point.
    """
    check_number("radius", radius)
    return jax.tree_util.Partial(_onto_l1_ball, radius)


def nuclear_ball(radius: float) -> Projection:
    """The constraint that the singular values of x add up to at most `radius`.

    Args:
        radius: As in `l1_ball`.

    Returns:
        A function for `ihs`, which maps x, of shape (d, responses), to the nearest such point.
    """
    check_number("radius", radius)
    return jax.tree_util.Partial(_onto_nuclear_ball, radius)


def _onto_l1_ball(radius: float, x: Array) -> Array:
    """The projection by soft thresholding (Duchi et al., 2008). A point inside is unchanged."""
    limit = jnp.asarray(radius, x.dtype)
    sizes = jnp.abs(x)
    # Sizes are measured down from the largest, so that a small radius is not lost to rounding.
    below = sizes.max() - sizes
    totals = limit + jnp.cumsum(jnp.sort(below.ravel()))
    level = (totals / jnp.arange(1, x.size + 1, dtype=x.dtype)).min()
    projected = jnp.where(sizes.sum() <= limit, x, jnp.sign(x) * jnp.maximum(level - below, 0))
    return jnp.where((limit >= 0) & jnp.isfinite(x).all(), projected, jnp.nan)


def _onto_nuclear_ball(radius: float, x: Array) -> Array:
    u, s, vt = guarded_svd(as_columns(x))
    projected = matmul(u * _onto_l1_ball(radius, s)[None, :], vt).reshape(x.shape)
    return jnp.where(s.sum() <= radius, x, projected)


class _Admm(NamedTuple):
    """What one iteration of ADMM hands to the next."""

    feasible: Float[Array, "d responses"]
    """The latest step that satisfies the constraint."""
    dual: Float[Array, "d responses"]
    """The dual variable, divided by the penalty."""
    penalty: Float[Array, ""]
    steps: Int[Array, ""]
    best: Float[Array, "d responses"]
    """The feasible step with the least `distance` so far."""
    distance: Float[Array, ""]
    """A bound on the distance from `best` to the exact solution."""
    is_done: Bool[Array, ""]


def _constrained_step(
    project: Projection,
    x: Float[Array, "d responses"],
    step: Float[Array, "d responses"],
    preconditioner: Float[Array, "d d"],
) -> tuple[Float[Array, "d responses"], Float[Array, ""]]:
    """The feasible step from x that is nearest to `step` in the norm `|R^-1 y|`.

    R is the preconditioner, so this norm is `|S A y|`. The method is ADMM (Boyd et al., 2011),
    which needs only the Euclidean projection, and unlike a gradient method is not slowed by a few
    large eigenvalues.

    Returns:
        The step, and a bound on its distance from the exact solution. The bound is in the same
        norm, so it does not depend on the units of the columns of A.
    """
    # Along the left singular vectors of R the norm is diagonal. Its weights ascend to one.
    axes, lengths, _ = guarded_svd(preconditioner)
    eps = jnp.finfo(x.dtype).eps
    weights = jnp.maximum(jnp.nan_to_num(lengths[-1] / lengths), eps**2)[:, None]
    curvature = weights**2
    target = matmul(axes.T, step)

    def norm(move: Array) -> Array:
        return frobenius_norm(weights * matmul(axes.T, move))

    def iterate(state: _Admm) -> _Admm:
        feasible, dual, penalty = state.feasible, state.dual, state.penalty
        right_side = curvature * target + penalty * matmul(axes.T, feasible - dual)
        unconstrained = matmul(axes, right_side / (curvature + penalty))
        trial = _RELAXATION * unconstrained + (1 - _RELAXATION) * feasible + dual
        moved = project(x + trial) - x
        dual = trial - moved
        # The dual is normal to the feasible set, so the gradient of the Lagrangian, which is zero
        # at the solution, bounds the distance.
        off_target = weights * (matmul(axes.T, moved) - target)
        distance = frobenius_norm(off_target + penalty * matmul(axes.T, dual) / weights)
        slack = _INNER_TOLERANCE * norm(moved) + 4 * eps * (norm(x) + norm(step))
        # The penalty is adapted to balance these gaps: Boyd's primal and dual residuals.
        primal_gap = norm(unconstrained - moved)
        dual_gap = penalty * frobenius_norm(matmul(axes.T, moved - feasible) / weights)
        ratio = jnp.where(dual_gap > 0, primal_gap * reciprocal(dual_gap), _RATIO_WITHOUT_DUAL_GAP)
        factor = jnp.clip(jnp.sqrt(ratio), _LEAST_FACTOR, _MOST_FACTOR)
        balanced = jnp.clip(penalty * factor, curvature[0, 0], 1)
        balanced = jnp.where((state.steps + 1) % _ITERATIONS_PER_PENALTY == 0, balanced, penalty)
        # The negated comparisons are true for a NaN, so a NaN ends the loop and is returned.
        is_best = ~(distance >= state.distance)
        return _Admm(
            feasible=moved,
            dual=dual * (penalty / balanced),
            penalty=balanced,
            steps=state.steps + 1,
            best=jnp.where(is_best, moved, state.best),
            distance=jnp.where(is_best, distance, state.distance),
            is_done=~(distance > slack),
        )

    def goes_on(state: _Admm) -> Array:
        return ~state.is_done & (state.steps < _MAX_ITERATIONS)

    def solve() -> tuple[Array, Array]:
        penalty = jnp.exp(jnp.log(curvature).mean())
        start = _Admm(
            feasible=jnp.zeros_like(x),
            dual=matmul(axes, curvature * target) / penalty,  # Exact if x is already optimal.
            penalty=penalty,
            steps=jnp.int32(0),
            best=jnp.zeros_like(x),
            distance=jnp.array(jnp.inf, x.dtype),
            is_done=jnp.bool_(False),
        )
        end = while_loop(goes_on, iterate, start)
        return end.best, end.distance / lengths[-1]

    is_feasible = (project(x + step) == x + step).all()
    return rarely(~is_feasible, solve, lambda: (step, jnp.zeros((), x.dtype)))
