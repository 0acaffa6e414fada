"""Block Lanczos on `A' A` with thick restarts (Wu and Simon, 2000), for a tall matrix A.

A *cycle* adds some blocks of vectors to a basis, and then keeps the best Ritz triplets within it.
Only the basis on the short side is made orthogonal. Its products with `A' A` are kept beside it, so
residuals need no new ones, and any vectors may be added: a Krylov block, a start or a missed
direction.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lsketch.backend import Array, backend_of, on_numpy
from lsketch.backend.arrays import abs2, adjoint, column_norms, epsilon, matmul, reciprocal
from lsketch.core.matrices import double_dtype, real_dtype
from lsketch.operators.base import Operator
from lsketch.operators.dense import Dense
from lsketch.subspace.goal import Goal

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Inexact

Draw = Callable[[int], Array]
"""Gives that many new columns of standard normal numbers, as long as the short side."""

MARGIN = 0.85
"""The share of its bound that a residual may use. The rest is for its blur."""
LEAST_SPARE = 24
"""The triplets that a restart keeps beyond the wanted ones."""
_MOST_PASSES = 5
_TRUST = 8  # a residual counts only if its bound is this many times its blur
_COST_OF_CARRYING = 16  # for each entry of the left vectors, in multiply-adds
_LEAST_VALUE = 1000  # in units of eps times the top value; below it, `A v / s` is too inexact
_SPARE_BLUR = 0.01  # of its value, for a triplet that is not wanted


class Triplets(NamedTuple):
    """Vectors with `A v = s u`, for orthonormal v. After a restart they are Ritz triplets."""

    u: Inexact[Array, "n m"]
    """It may be None, since the long side takes most of the memory."""
    s: Float[Array, " m"]
    v: Inexact[Array, "d m"]
    back: Inexact[Array, "d m"]
    """`A' u`. For an exact triplet it is `s v`."""
    blur: Float[Array, " m"]
    """About how far rounding has moved each column of `back`."""

    def top(self, count: int) -> Triplets:
        """The first `count`."""
        return Triplets(*(None if x is None else x[..., :count] for x in self))

    def residuals(self) -> Inexact[Array, "d m"]:
        """`A' u - s v` for each."""
        return self.back - self.v * self.s.astype(self.v.dtype)[None, :]

    def meet(self, goal: Goal) -> Bool[Array, ""]:
        """Whether the wanted ones have small enough residuals."""
        count = goal.count(self.s)
        allowed = MARGIN * goal.allowed_residuals(self.s)[:count]
        return (column_norms(self.top(count).residuals()) <= allowed).all()


def extended(
    a: Operator, kept: Triplets | None, block: Inexact[Array, "d width"], steps: int, draw: Draw
) -> Triplets:
    """Adds `block`, then `A' A` times it, and so on: `steps` blocks, or until the space is full."""
    backend, (n, d), width = backend_of(block), a.shape, block.shape[1]
    xp, first = backend.xp, 0 if kept is None else len(kept.s)
    length = min(first + steps * width, d)
    # In NumPy, making the left vectors anew at the end is often cheaper than carrying them along.
    is_cheap = steps == 1 or _COST_OF_CARRYING * n * length < min(a.product_cost, n * d)
    keeps_left = xp is not np or (is_cheap if kept is None else kept.u is not None and is_cheap)
    left = backend.columns(n, length, a.dtype) if keeps_left else None
    basis, back = (backend.columns(d, length, a.dtype) for _ in range(2))
    s, blur = (xp.zeros(length, real_dtype(a.dtype)) for _ in range(2))
    space = Triplets(left, s, basis, back, blur)

    def with_part(start: int, part: Triplets) -> Triplets:
        pairs = zip(space, part, strict=True)
        return Triplets(*(x if x is None else backend.put(x, start, y) for x, y in pairs))

    if kept is not None:
        space = with_part(0, kept)
    for start in range(first, length, width):
        # From the third block on, Lanczos's recurrence leaves only the last two to subtract.
        recent = start - 2 * width if start >= first + 2 * width else 0
        v = _orthonormal_to(space.v[:, :start], recent, block[:, : length - start], draw)
        image = a.times(v)
        size = abs(image).max()  # without this scale, the second product could overflow
        image *= reciprocal(size).astype(v.dtype)
        block = a.adjoint_times(image)
        s = xp.full(v.shape[1], size)
        space = with_part(start, Triplets(image, s, v, block, epsilon(s) * column_norms(block)))
    return space


def ritz_triplets(
    a: Operator, basis: Inexact[Array, "d m"], images: Inexact[Array, "n m"], count: int
) -> Triplets:
    """The best `count` triplets within a basis, from the SVD of `A basis` and one new product."""
    u, s, rotation = backend_of(basis).truncated_svd(images, count)
    v, back = matmul(basis, adjoint(rotation)), a.adjoint_times(u)
    found = Triplets(u, s, v, back, 0 * s)
    # With exact products, each residual would be orthogonal to the basis.
    inside = column_norms(matmul(adjoint(v), found.residuals()))
    return found._replace(blur=backend_of(s).xp.maximum(inside, epsilon(s) * s[0]))


def restarted(a: Operator, space: Triplets, count: int) -> Triplets:
    """`ritz_triplets` for a result of `extended`."""
    if space.u is None:
        return ritz_triplets(a, space.v, a.times(space.v), count)
    return ritz_triplets(a, space.v, space.u * space.s.astype(space.u.dtype)[None, :], count)


def quickly_restarted(space: Triplets, goal: Goal, keep: Callable[[int], int]) -> Triplets | int:
    """`restarted` in NumPy with no new product, from the eigenvectors of `V' A' A V`.

    `keep` says how many triplets to keep, given how many are wanted. This squares the singular
    values. If that would blur the result, only the number to keep is returned.
    """
    dtype, unit = space.v.dtype, float(space.s.max()) or 1
    sizes = space.s.astype(np.float64) / unit
    gram = (adjoint(space.v) @ space.back).astype(double_dtype(dtype)) / unit * sizes
    # A later column has the smaller product, and so the smaller rounding.
    squares, axes = on_numpy.guarded_eigh(np.triu(gram) + adjoint(np.triu(gram, 1)))
    values = np.sqrt(np.maximum(squares[::-1], 0))
    s = (unit * values).astype(space.s.dtype)
    wanted = goal.count(s)
    count = min(keep(wanted), len(s))
    s, values, axes = s[:count], values[:count], axes[:, ::-1][:, :count]

    mixing = axes * sizes[:, None] / values
    inherited = column_norms(mixing * space.blur[:, None])
    blur = np.maximum(inherited, unit * column_norms(gram @ axes / values - axes * values))
    allowed = goal.allowed_residuals(s) / _TRUST
    allowed[wanted:] = np.maximum(allowed, _SPARE_BLUR * s)[wanted:]
    is_clear = (s[:wanted] > _LEAST_VALUE * epsilon(s) * s[0]).all()
    sharp = int(np.logical_and.accumulate(blur <= allowed).sum())  # the others are dropped
    if not is_clear or sharp < min(wanted + LEAST_SPARE, count):
        return count
    s, blur, axes, mixing = s[:sharp], blur[:sharp], axes[:, :sharp], mixing[:, :sharp]
    axes, mixing = axes.astype(dtype), mixing.astype(dtype)
    v, back = (axes.T @ space.v.T).T, (mixing.T @ space.back.T).T  # these stay column-major
    u = None if space.u is None else space.u @ mixing
    return Triplets(u, s, v, back, blur.astype(s.dtype))


def with_left_vectors(a: Operator, found: Triplets) -> Triplets:
    """For NumPy. They are made orthonormal to the last digits. `back` is computed if absent."""
    if not len(found.s):
        return found._replace(u=np.zeros((a.shape[0], 0), a.dtype))
    u = a.times(found.v / found.s) if found.u is None else found.u
    columns = Dense(u, u.dtype)
    # Each column only loses its part along the stronger ones, so that no rounding is magnified.
    mixing = adjoint(np.linalg.inv(on_numpy.cholesky(columns.gram(precise=False))))
    u = columns.times(mixing.astype(u.dtype))
    return found._replace(u=u, back=a.adjoint_times(u) if found.back is None else found.back)


def _orthonormal_to(
    basis: Inexact[Array, "d m"],
    recent: int,
    x: Inexact[Array, "d width"],
    draw: Draw,
) -> Inexact[Array, "d width"]:
    """Orthonormal columns for the part of x outside the basis; random ones where it has none.

    x is expected to overlap only the columns from `recent` on. That saves only time.
    """
    backend, small = backend_of(x), epsilon(x) ** 0.5

    def outside(x: Array, basis: Array = basis) -> tuple[Array, Array]:
        overlap = matmul(adjoint(basis), x)
        return x - matmul(basis, overlap), abs2(overlap).sum() ** 0.5

    def again(state: tuple) -> tuple:
        x, overlap, passes = state
        x = backend.cond(overlap > 0.5, lambda: x + small * draw(x.shape[1]), lambda: x)
        return *outside(backend.column_basis(x).vectors), passes + 1

    def goes_on(state: tuple) -> Array:
        return (state[1] > small) & (state[2] < _MOST_PASSES)

    x, _ = outside(x * reciprocal(abs(x).max()).astype(x.dtype), basis[:, recent:])
    first = *outside(backend.column_basis(x).vectors), backend.xp.int32(1)
    return backend.while_loop(goes_on, again, first)[0]
