"""How much each row matters to a matrix's low-rank structure."""

import jax
from jaxtyping import Array, Float

from lsketch.core.lapack import guarded_svd, noise_level, reciprocal


@jax.jit(static_argnames="rank")
def ridge_leverage_scores(a: Float[Array, "n d"], rank: int) -> Float[Array, " n"]:
    """`a_i (A^T A + ridge I)^+ a_i^T` for each row, where `ridge = |A - A_rank|_F^2 / rank`.

    The scores lie in [0, 1] and add up to at most `2 * rank` (Cohen, Musco and Musco, 2017).
    """
    u, s, _ = guarded_svd(a)
    energy = (s * (s > noise_level(s)) * reciprocal(s[0])) ** 2
    weights = energy * reciprocal(energy + energy[rank:].sum() / rank)
    return (u**2 * weights[None, :]).sum(axis=1)
