"""Leverage scores, which measure how much each row matters to a matrix's top singular vectors."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lsketch.backend.arrays import matmul, noise_level, reciprocal
from lsketch.backend.on_jax import guarded_svd


@jax.jit(static_argnames="rank")
def leverage_scores(a: Float[Array, "n d"], rank: int) -> Float[Array, " n"]:
    """The squared row norms of the top `rank` left singular vectors whose values are not zero."""
    shares, energy = _shares_and_energy(a)
    return matmul(shares[:, :rank], jnp.sign(energy[:rank]))


@jax.jit(static_argnames="rank")
def mixed_scores(a: Float[Array, "n d"], rank: int) -> Float[Array, " n"]:
    """Each row's share of the leverage, plus its share of `|A - A_rank|_F^2`."""
    shares, energy = _shares_and_energy(a)
    head, tail = jnp.sign(energy[:rank]), energy[rank:]
    return matmul(shares, jnp.concatenate([part * reciprocal(part.sum()) for part in (head, tail)]))


@jax.jit(static_argnames="rank")
def ridge_leverage_scores(a: Float[Array, "n d"], rank: int) -> Float[Array, " n"]:
    """`a_i (A^T A + ridge I)^+ a_i^T` for each row, where `ridge = |A - A_rank|_F^2 / rank`.

    The scores lie in [0, 1] and add up to at most `2 * rank` (Cohen, Musco and Musco, 2017).
    """
    shares, energy = _shares_and_energy(a)
    return matmul(shares, energy * reciprocal(energy + energy[rank:].sum() / rank))


def _shares_and_energy(a: Float[Array, "n d"]) -> tuple[Float[Array, "n r"], Float[Array, " r"]]:
    """`u ** 2` and `(s / s[0]) ** 2` from the SVD of `a`. Values at rounding level become zero."""
    u, s, _ = guarded_svd(a)
    is_used = (a != 0).any(axis=1, keepdims=True)  # LAPACK leaves rounding error in zero rows.
    energy = (jnp.where(s > noise_level(s), s, 0) * reciprocal(s[0])) ** 2
    return jnp.where(is_used, u**2, 0), energy
