"""The cycles of block Lanczos under `jit`, where no shape may change and compiling is dear.

A cycle is a Golub-Kahan process: `V = orth(A' U)` and `U = orth(A V)` in turn, each block
orthonormal to all before it. Since both bases are orthonormal, a restart is one small SVD, and no
singular value is ever squared. Each operation stands only once in the compiled program.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Inexact

from lsketch.backend.arrays import adjoint, column_norms, matmul, reciprocal
from lsketch.backend.on_jax import fori_loop, graded_svd, guarded_svd, orthonormal_to
from lsketch.core.matrices import double_dtype
from lsketch.operators.base import Operator
from lsketch.subspace.cycles import MOST_CYCLES, Cycle, CycleSchedule, block_lanczos
from lsketch.subspace.goal import Goal
from lsketch.subspace.lanczos import Draw, Triplets
from lsketch.subspace.search import Search

_PROBES = 8
_LEAST_OVERSAMPLING = 8
_LEAST_STEPS, _USUAL_STEPS = 2, 4  # the blocks that a cycle adds
_PROGRESS = 0.9  # A cycle that leaves more of the unmet residuals than this has stalled.


class Sizes(NamedTuple):
    """The numbers of columns in a cycle. Each is a multiple of `block`."""

    block: int
    kept: int
    whole: int


def sizes_for(rank: int, d: int, has_start: bool) -> Sizes | None:
    """The sizes for a short side of d; None if a cycle would span it, so a full SVD is cheaper.

    Narrow blocks need the fewest products. But after a start, each vector needs a correction of its
    own, so one block holds them all.
    """
    least = rank + max(_LEAST_OVERSAMPLING, rank // 2)
    block = least if has_start else 8 if rank <= 8 else 16 * math.ceil(rank / 64)
    kept = block * math.ceil(least / block)
    steps = min(_LEAST_STEPS if has_start else _USUAL_STEPS, (d - _PROBES - kept) // block)
    return Sizes(block, kept, kept + steps * block) if steps >= _LEAST_STEPS else None


def lanczos_in_jax(
    a: Operator, goal: Goal, guesses: Inexact[Array, "d some"], sizes: Sizes, seed: Any
) -> tuple[Triplets, Any]:
    """The kept Ritz triplets of a tall A, and whether they meet the goal with no value missed."""
    (n, d), key = a.shape, jax.random.key(seed)

    def draw_for(number: Any) -> Draw:
        # Each draw would be compiled by itself. So a cycle has one, whose last columns are probes.
        shape = d, sizes.block + _PROBES
        pool = jax.random.normal(jax.random.fold_in(key, number), shape, jnp.float32)
        return lambda count: pool[:, -count:].astype(a.dtype)

    left, right = jnp.zeros((n, sizes.kept), a.dtype), jnp.zeros((d, sizes.kept), a.dtype)
    nothing = Triplets(left, right[0].real, right, right, right[0].real)
    guesses = guesses[:, : sizes.block - 1]
    block = jnp.pad(guesses, ((0, 0), (0, sizes.block - guesses.shape[1])))  # Zeros turn random.
    schedule = _FixedSchedule(a, goal, draw_for, _PROBES, sizes)
    last = block_lanczos(a, schedule, nothing, block, MOST_CYCLES)
    return last.found, last.converged


@dataclasses.dataclass
class _FixedSchedule(CycleSchedule):
    """Cycles of fixed `sizes`.

    Where the rounding floor of single precision is above what `rtol` allows, NumPy goes on in
    double precision, which may not exist here. But the floor is a worst case. So these cycles then
    multiply the kept vectors afresh, which rids them of the rounding of the top values, and go on
    for as long as the residuals fall.
    """

    sizes: Sizes

    def improved(self, last: Cycle, draw: Draw) -> Triplets:
        a, old, (width, kept, whole) = self.a, last.found, self.sizes
        noise = draw(width + _PROBES)[:, :width]
        is_afresh = self._is_coarse(old)

        def orthonormalised(x: Array, basis: Array, start: Array) -> Array:
            own = noise[(jnp.arange(len(x), dtype=start.dtype) + start // width) % len(noise)]
            return orthonormal_to(basis, x, own)  # Moved by a row, the noise is as good as new.

        def add_block(index: Array, state: tuple) -> tuple:
            (us, vs, products), block = state
            start = index * width
            again = lax.dynamic_slice_in_dim(old.v, start, width, 1)
            block = jnp.where(is_afresh & (start == kept), last.block, block)
            v = orthonormalised(jnp.where(is_afresh & (start < kept), again, block), vs, start)
            u = orthonormalised(a.times(v), us, start)
            product = a.adjoint_times(u)
            pairs = (us, u), (vs, v), (products, product)
            return [lax.dynamic_update_slice_in_dim(*pair, start, 1) for pair in pairs], product

        parts = (jnp.where(is_afresh, 0, x) for x in (old.u, old.v, old.adjoint_u))
        bases = [jnp.pad(x, ((0, 0), (0, whole - kept))) for x in parts]
        first = jnp.where(is_afresh | (last.number == 0), 0, jnp.int32(kept // width))
        state = fori_loop(first, jnp.int32(whole // width), add_block, (bases, last.block))
        (us, vs, products), _ = state

        core = matmul(adjoint(vs), products)  # This is `(U' A V)'`.
        right, s, left = graded_svd(core) if self._is_single else guarded_svd(core)
        left, s, v = adjoint(left[:kept]), s[:kept], matmul(vs, right[:, :kept])
        # Exact residuals are orthogonal to the basis, so their part inside it is only rounding.
        residuals = matmul(products - matmul(vs, core), left)
        return Triplets(matmul(us, left), s, v, v * s.astype(v.dtype)[None, :] + residuals, 0 * s)

    def goal_for(self, found: Triplets, last: Cycle) -> Goal:
        if not self._is_single:
            return self.goal
        # The first cycle's triplets still have the rounding of the top values.
        is_rough = self._is_coarse(found) & (last.number == 0)
        strict = self.goal._replace(rtol=jnp.where(is_rough, 0, self.goal.rtol), floor_share=0)
        allowed = (self.goal.rtol * found.s)[: strict.rank]
        now, before = (x.top(strict.rank).residual_norms() for x in (found, last.found))
        now, before = (jnp.where(now > allowed, x, 0).sum() for x in (now, before))
        has_stalled = (last.number > 1) & ~(now < _PROGRESS * before)
        return strict._replace(
            floor_share=(has_stalled & ~found.meet(strict)).astype(found.s.dtype)
        )

    def is_stuck(self, found: Triplets) -> Bool[Array, ""]:
        """Only on a matrix that is not finite."""
        return ~jnp.isfinite(found.s[0])

    def next_block(self, found: Triplets, is_stuck: Any) -> Inexact[Array, "d width"]:
        """The residuals that are furthest from the goal. As a rule they span all the others."""
        some = found.top(max(self.goal.rank, self.sizes.block))
        residuals = jnp.asarray(some.residuals())
        if residuals.shape[1] == self.sizes.block:
            return residuals
        shortfalls = column_norms(residuals) * reciprocal(self.goal.allowed_residuals(some.s))
        return residuals[:, lax.top_k(shortfalls, self.sizes.block)[1]]

    def block_after(self, result: Search, found: Triplets, draw: Draw) -> Inexact[Array, "d width"]:
        """The directions, in place of the last residuals."""
        return jnp.hstack([result.directions, self.next_block(found, False)[:, :-_PROBES]])

    @property
    def _is_single(self) -> bool:
        return self.a.dtype != double_dtype(self.a.dtype)

    def _is_coarse(self, found: Triplets) -> Any:
        return self._is_single and self.goal.floor(found.s) > self.goal.rtol * self.goal.cutoff(
            found.s
        )
