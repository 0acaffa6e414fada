"""What `robust_pca` and `complete`, the two loops over `svd`, have in common."""

import dataclasses
from collections.abc import Callable
from typing import Any

from lsketch.core.checks import is_traced
from lsketch.core.matrices import HostMatrix, as_matrix, to_host
from lsketch.decomposition.result import SVD

Progress = Callable[[], object] | None
"""What to call after each step, if anything."""


def as_concrete_matrix(a: Any, function: str) -> HostMatrix:
    """Returns `a` as a NumPy or CSR matrix, real or complex, and refuses a traced one."""
    if is_traced(a):
        raise TypeError(f"{function} runs from Python: call it outside jit, vmap and grad.")
    return to_host(as_matrix(a, "a", allow_complex=True))


def shrunk(svd: SVD, threshold: float) -> SVD:
    """Soft thresholding: subtracts the threshold from the values, and drops those below it."""
    count = int((svd.s > threshold).sum())
    u, s, vt, residuals = svd.u[:, :count], svd.s[:count], svd.vt[:count], svd.residuals[:count]
    return dataclasses.replace(svd, u=u, s=s - threshold, vt=vt, residuals=residuals)
