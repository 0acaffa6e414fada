"""The algebra of block Lanczos on `A' A` in NumPy, for a tall matrix A. `cycles.py` has the loop.

A *cycle* adds some blocks of vectors to a basis (`extended`), and then shrinks the basis to its
best Ritz triplets (`restarted`). Only the basis on the short side is kept orthonormal. Its products
with `A' A` are stored beside it, so residuals need no further product, and any vectors may be
added: a Krylov block, a start, or a missed direction.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lsketch.backend import Array, backend_of, on_numpy
from lsketch.backend.arrays import abs2, adjoint, column_norms, epsilon, largest, matmul, reciprocal
from lsketch.core.matrices import double_dtype, real_dtype
from lsketch.operators.base import Operator
from lsketch.operators.dense import Dense
from lsketch.subspace.goal import Goal
from lsketch.subspace.gram import principal_axes

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Inexact

Draw = Callable[[int], Array]
"""`draw(count)` gives that many new columns of standard normal numbers, of length d."""

MARGIN = 0.85
"""The share of its bound that a computed residual may use. The rest allows for rounding."""
LEAST_OVERSAMPLING = 24
"""The least number of triplets that a restart keeps beyond the wanted ones."""
_MOST_PASSES = 5  # of Gram-Schmidt on one block
_COST_OF_CARRYING = 16  # in multiply-adds, for each entry of the left vectors that a cycle keeps
# What `quickly_restarted` asks of its triplets. A wanted one's rounding must be this many times
# below its allowed residual, and its value this many eps of the top value, or `A v / s` is too
# inexact. The rounding of an unwanted one may be this share of its value.
_SAFETY = 8
_LEAST_VALUE = 1000
_UNWANTED_ROUNDING = 0.01
_ORTHONORMAL = 16  # vectors whose overlaps are below this many eps are left as they are
_STEEP = 500  # a ratio of singular values beyond which float32's overlaps of vectors are too coarse


class Triplets(NamedTuple):
    """Columns u and v and numbers s with `A v = s u`, where the v are orthonormal.

    After a restart they are Ritz triplets. After `extended`, s only scales u.
    """

    u: Inexact[Array, "n m"] | None
    """None if the left vectors are not kept, to save memory and time."""
    s: Float[Array, " m"]
    v: Inexact[Array, "d m"]
    adjoint_u: Inexact[Array, "d m"]
    """`A' u`. For an exact triplet it is `s v`."""
    rounding: Float[Array, " m"]
    """An estimate of the rounding error in each column of `adjoint_u`."""
    drift: Float[Array, " m"] | None = None
    """`|A v - s u|`, if `with_left_vectors` has moved u."""

    @property
    def left(self) -> Inexact[Array, "n m"]:
        """`u`, where it must have been kept."""
        assert self.u is not None
        return self.u

    def top(self, count: int) -> Triplets:
        """The first `count` triplets."""
        return Triplets._make(None if x is None else x[..., :count] for x in self)

    def residuals(self) -> Inexact[Array, "d m"]:
        """`A' u - s v` for each triplet."""
        return self.adjoint_u - self.v * self.s.astype(self.v.dtype)[None, :]

    def residual_norms(self) -> Float[Array, " m"]:
        """For each triplet, the larger of `|A' u - s v|` and `|A v - s u|`."""
        norms = column_norms(self.residuals())
        return norms if self.drift is None else np.maximum(norms, self.drift)

    def relative_residuals(self, floor: Array) -> Float[Array, " m"]:
        """`residual_norms` over s, or over the rounding `floor` if that is larger."""
        maximum = backend_of(self.s).xp.maximum
        return self.residual_norms() / maximum(maximum(self.s, floor), np.finfo(self.s.dtype).tiny)

    def meet(self, goal: Goal) -> Bool[Array, ""]:
        """Whether the triplets that the goal wants have small enough residuals."""
        count = goal.count(self.s)
        allowed = MARGIN * goal.allowed_residuals(self.s)[:count]
        return backend_of(self.s).xp.all(self.top(count).residual_norms() <= allowed)


def extended(
    a: Operator, kept: Triplets | None, block: Inexact[Array, "d width"], steps: int, draw: Draw
) -> Triplets:
    """Extends the `kept` triplets by a block Krylov space: `block`, `A' A block`, and so on.

    It adds `steps` blocks, each orthonormalised against all before it, or fewer if the basis
    reaches d vectors. For NumPy.
    """
    (n, d), width, first = a.shape, block.shape[1], 0 if kept is None else len(kept.s)
    length = min(first + steps * width, d)
    # Making the left vectors anew at the end is often cheaper than carrying them along.
    is_cheap = steps == 1 or _COST_OF_CARRYING * n * length < min(a.product_cost, n * d)
    keeps_left = is_cheap and (kept is None or kept.u is not None)
    left = np.empty((n, length), a.dtype, order="F") if keeps_left else None
    basis, adjoint_u = (np.empty((d, length), a.dtype, order="F") for _ in range(2))
    s, rounding = np.zeros((2, length), real_dtype(a.dtype))
    space = Triplets(left, s, basis, adjoint_u, rounding)

    def put(start: int, part: Triplets) -> None:
        for whole, some in zip(space, part, strict=True):
            if isinstance(whole, np.ndarray) and some is not None:
                whole[..., start : start + some.shape[-1]] = some

    if kept is not None:
        put(0, kept)
    for start in range(first, length, width):
        # By Lanczos's recurrence, a later block overlaps only the two blocks before it.
        recent = start - 2 * width if start >= first + 2 * width else 0
        v = _orthonormal_to(basis[:, :start], recent, block[:, : length - start], draw)
        size, image, block = a.normal_times(v, keeps_image=keeps_left)
        s = np.full(v.shape[1], size)
        put(start, Triplets(image, s, v, block, epsilon(s) * column_norms(block)))
    return space


def ritz_triplets(
    a: Operator, basis: Inexact[Array, "d m"], images: Inexact[Array, "n m"], count: int
) -> Triplets:
    """The top `count` Ritz triplets of a basis, given `images = A basis`. It takes one product."""
    u, s, rotation = backend_of(basis).truncated_svd(images, count)
    v, adjoint_u = matmul(basis, adjoint(rotation)), a.adjoint_times(u)
    found = Triplets(u, s, v, adjoint_u, 0 * s)
    # Exact residuals would be orthogonal to the basis, so their part inside it is rounding.
    inside = column_norms(matmul(adjoint(v), found.residuals()))
    return found._replace(rounding=backend_of(s).xp.maximum(inside, epsilon(s) * s[0]))


def restarted(a: Operator, space: Triplets, count: int) -> Triplets:
    """The top `count` Ritz triplets within a result of `extended`."""
    if space.u is None:
        return ritz_triplets(a, space.v, a.times(space.v), count)
    return ritz_triplets(a, space.v, space.u * space.s.astype(space.u.dtype)[None, :], count)


def quickly_restarted(space: Triplets, goal: Goal, keep: Callable[[int], int]) -> Triplets | int:
    """`restarted` in NumPy with no new product, from the eigenvectors of `V' A' A V`.

    `keep` says how many triplets to keep, given how many are wanted. This method squares the
    singular values, so it can be too inaccurate. Then it returns only the number to keep, for the
    caller to pass to `restarted`.
    """
    dtype, unit = space.v.dtype, float(space.s.max()) or 1
    sizes = space.s.astype(np.float64) / unit
    gram = (adjoint(space.v) @ space.adjoint_u).astype(double_dtype(dtype)) / unit * sizes
    # Only the upper triangle is used: a later column has a smaller product, and less rounding.
    squares, eigenvectors = principal_axes(np.triu(gram) + adjoint(np.triu(gram, 1)))
    values = np.sqrt(squares)
    s = (unit * values).astype(space.s.dtype)
    wanted = goal.count(s)
    count = min(keep(wanted), len(s))
    s, values, eigenvectors = s[:count], values[:count], eigenvectors[:, :count]

    mixing = eigenvectors * sizes[:, None] / values
    inherited = column_norms(mixing * space.rounding[:, None])
    rounding = np.maximum(
        inherited, unit * column_norms(gram @ eigenvectors / values - eigenvectors * values)
    )
    allowed = goal.allowed_residuals(s) / _SAFETY
    allowed[wanted:] = np.maximum(allowed, _UNWANTED_ROUNDING * s)[wanted:]
    is_clear = (s[:wanted] > _LEAST_VALUE * epsilon(s) * s[0]).all()
    accurate = int(np.logical_and.accumulate(rounding <= allowed).sum())  # the rest are dropped
    if not is_clear or accurate < min(wanted + LEAST_OVERSAMPLING, count):
        return count
    s, rounding = s[:accurate], rounding[:accurate]
    eigenvectors, mixing = (x[:, :accurate].astype(dtype) for x in (eigenvectors, mixing))
    # Multiplied in this order, the results stay column-major.
    v, adjoint_u = (eigenvectors.T @ space.v.T).T, (mixing.T @ space.adjoint_u.T).T
    u = None if space.u is None else space.u @ mixing
    return Triplets(u, s, v, adjoint_u, rounding.astype(s.dtype))


def with_left_vectors(a: Operator, found: Triplets) -> Triplets:
    """Fills in `u` if it is None, and orthonormalises it. For NumPy."""
    if not len(found.s):
        return found._replace(u=np.zeros((a.shape[0], 0), a.dtype))
    u, drift = _orthonormalised(a.times(found.v / found.s) if found.u is None else found.u, found.s)
    return found._replace(u=u, drift=drift)


def from_right_vectors(a: Operator, s: Float[Array, " m"], v: Inexact[Array, "d m"]) -> Triplets:
    """The triplets with these values and right vectors, from two products. For NumPy."""
    u, drift = _orthonormalised(a.times(v / s), s)
    return Triplets(u, s, v, a.adjoint_times(u), 0 * s, drift)


def _orthonormalised(u: Any, s: Float[Array, " m"]) -> tuple[Array, Float[Array, " m"] | None]:
    """Nearly orthonormal left vectors made orthonormal, and their `drift` if they have moved."""
    columns = Dense(u, u.dtype)
    # An overlap with the first vector adds that share of the top value to a residual.
    lower = on_numpy.cholesky(columns.gram(precise=bool(s[0] > _STEEP * s[-1])))
    moves = column_norms(adjoint(lower) - np.eye(len(lower))).astype(s.dtype)
    if moves.max() <= _ORTHONORMAL * epsilon(u):
        return u, None
    # Each column only loses its part along the stronger ones, so no rounding is magnified.
    return columns.times(adjoint(np.linalg.inv(lower)).astype(u.dtype)), s * moves


def _orthonormal_to(
    basis: Inexact[Array, "d m"],
    recent: int,
    x: Inexact[Array, "d width"],
    draw: Draw,
) -> Inexact[Array, "d width"]:
    """Orthonormal columns for the part of x outside the basis, by repeated Gram-Schmidt.

    Where x has no such part, random directions fill in. The first pass subtracts only the basis
    from column `recent` on, which saves time; later passes subtract all of it.
    """
    small, overlap = epsilon(x) ** 0.5, 0.0
    x = x * reciprocal(largest(x)).astype(x.dtype)
    x = x - basis[:, recent:] @ (adjoint(basis[:, recent:]) @ x)
    for _ in range(_MOST_PASSES):
        if overlap > 0.5:
            x = x + small * draw(x.shape[1])
        x = on_numpy.column_basis(np.asarray(x)).vectors
        along = adjoint(basis) @ x
        x, overlap = x - basis @ along, float(abs2(along).sum()) ** 0.5
        if not overlap > small:
            break
    return x
