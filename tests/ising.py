"""The Ising model on a square lattice: by the tensor renormalisation group, and by Onsager."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special


def log_partition(beta, truncated_svd, bond, steps=24):
    """The logarithm of Z for each site. Every bond is padded with zeros to the size `bond`."""
    c, s = jnp.sqrt(jnp.cosh(beta)), jnp.sqrt(jnp.sinh(beta))
    half = jnp.pad(jnp.array([[c, s], [c, -s]]), ((0, 0), (0, bond - 2)))

    def split(tensor):
        u, s, vt = truncated_svd(tensor.reshape(bond**2, bond**2), bond)
        is_kept = s > 1e-12 * s[0]
        root = jnp.where(is_kept, jnp.sqrt(jnp.where(is_kept, s, 1)), 0)
        return (u * root[None, :]).reshape(3 * [bond]), (vt.T * root[None, :]).reshape(3 * [bond])

    def coarsen(tensor, _):
        norm = jnp.linalg.norm(tensor.ravel())
        (a, b), (c, d) = split(tensor / norm), split(tensor.transpose(3, 0, 1, 2) / norm)
        return jnp.einsum("wxi,xyj,yzk,zwl->ijkl", a, c, b, d), jnp.log(norm)

    _, logs = jax.lax.scan(coarsen, jnp.einsum("si,sj,sk,sl->ijkl", *4 * [half]), length=steps)
    return logs @ 0.5 ** jnp.arange(steps, dtype=float)


def exact_energy(beta):
    k = 2 * np.sinh(2 * beta) / np.cosh(2 * beta) ** 2
    integral = 2 / np.pi * scipy.special.ellipk(k**2)
    return -(1 + (2 * np.tanh(2 * beta) ** 2 - 1) * integral) / np.tanh(2 * beta)
