"""The optional compiled kernels: arithmetic on bytes and sparse matrices, which BLAS lacks.

They are C++, built by `pip install` if there is a compiler. A caller asks `reads` or `reads_csr`
whether they can take a matrix, and otherwise uses NumPy, so everything works without them.

A kernel holds no GIL, decides nothing, and gives the same result on any number of threads. The
functions here only make its result arrays, and choose that number. They take and return vectors as
columns, like the rest of the library, while the dense kernels keep them as rows.
"""

import importlib
import math
import os
from typing import Any, NamedTuple

import numpy as np

from lsketch.core.matrices import aligned_empty
from lsketch.runtime.threads import cores

SETS = ("numpy", "portable", "avx2", "avx512")
"""The values of `LSKETCH_KERNELS`, from the least to the most demanding."""
WIDEST = 192
"""Beyond this many vectors, LAPACK is faster at the small algebra."""

# A thread pays only for this many multiply-adds of floats, since a core must first wake up.
_WORK_PER_THREAD = 2 * 10**7
_WORK_OF_A_READ = 6  # The memory takes this long to deliver one entry.
_WORK_OF_A_NONZERO = 100
_BYTES_SPEEDUP = {"avx2": 2, "avx512": 4}
_STRENGTHS = 1e-56, 1e56  # outside this range, a basis's coefficients may not fit in float32
_NO_ROUNDING = -1
_BYTE, _FLOAT = np.dtype(np.uint8), np.dtype(np.float32)

try:
    native: Any = importlib.import_module("lsketch.kernels.native")
except ImportError as error:
    native, _failure = None, str(error)


def _chosen_level() -> int:
    """The place in `SETS` of the best kernels that are built, can run here, and are allowed."""
    most = os.environ.get("LSKETCH_KERNELS", "").strip().lower() or SETS[-1]
    if most not in SETS:
        raise ValueError(f"LSKETCH_KERNELS is {most!r}: unset it, or use one of {', '.join(SETS)}.")
    return min(SETS.index(most), native.best_set() + 1) if native else 0


_level = _chosen_level()


def in_use() -> str:
    """The name of the kernels in use, which is "numpy" if there are none."""
    return SETS[_level]


def description() -> str:
    """`in_use`, and why if better kernels are not."""
    if native is None:
        return (
            f"numpy, as the compiled ones did not load ({_failure}). To get them, install GCC or "
            "Clang with C++ and Python's headers, and then lsketch again."
        )
    best = SETS[native.best_set() + 1]
    return best if best == in_use() else f"{in_use()}, as LSKETCH_KERNELS rules out {best}"


def reads(a: Any) -> bool:
    """Whether the kernels take a dense matrix where it lies: one of bytes or of float32.

    The portable ones leave floats to BLAS, which knows the processor better.
    """
    is_array = _level > 0 and isinstance(a, np.ndarray) and a.ndim == 2 and a.size > 0
    return is_array and (a.dtype == _BYTE or (a.dtype == _FLOAT and _level > 1)) and a.flags.aligned


def reads_csr(a: Any) -> bool:
    """Whether they can read the arrays of a SciPy CSR or CSC matrix: one of real floats."""
    has_types = a.dtype in (np.float32, np.float64) and a.indices.dtype == a.indptr.dtype
    is_plain = all(x.flags.c_contiguous and x.flags.aligned for x in (a.data, a.indices, a.indptr))
    return _level > 0 and has_types and is_plain and len(a.data) == len(a.indices)


def speedup_by_rounding(a: Any) -> int:
    """About how many times faster a product with `a` is in 8 bits; one if there is none."""
    return _BYTES_SPEEDUP.get(in_use(), 1) if a.dtype == _BYTE else 1


def times(a: np.ndarray, x: np.ndarray, second_bytes: int | None = None) -> np.ndarray:
    """`a @ x` in float32.

    If `second_bytes` is given and `speedup_by_rounding` is above one, each column of x is rounded
    to signed bytes times one scale, and the product with that is exact. So many of the first
    columns get a second byte, which holds their rounding error.
    """
    width, code = x.shape[1], _NO_ROUNDING if second_bytes is None else second_bytes
    product = np.empty((width, len(a)), _FLOAT)
    native.times(*_setting(_work(a, width, code >= 0)), a, _as_rows(x), code, product)
    return product.T


def rough_iterations(
    a: np.ndarray, left: np.ndarray, rounds: int, limit: float
) -> np.ndarray | None:
    """`subspace.iteration.rough_iterations`, with the vectors rounded to bytes if that is faster.

    It returns None if making a basis has magnified the rounding by more than `limit`.
    """
    width = left.shape[1]
    right = np.empty((width, a.shape[1]), _FLOAT)
    setting = _setting((2 * rounds + 1) * _work(a, width, True))
    magnification = native.rough_iterations(*setting, a, _as_rows(left), rounds, True, limit, right)
    return right.T if magnification <= limit else None


class SortedBasis(NamedTuple):
    """What `sorted_basis` finds."""

    vectors: np.ndarray
    """Columns with the span of the given ones, and the strongest directions first."""
    strengths: np.ndarray
    """For each vector, the squared norm of its product with the given columns."""
    moves: np.ndarray
    """For each vector, the squared distance by which rounding to single bytes should move it."""
    magnification: float
    """The vectors are orthonormal to this many times float32's eps. On failure it is NaN."""


def sorted_basis(columns: np.ndarray) -> SortedBasis:
    """A basis for some columns, by one pass of pivoted Gram-Schmidt on their Gram matrix."""
    length, width = columns.shape
    vectors, figures = np.empty((width, length), _FLOAT), np.empty((2, width))
    setting = _setting(2 * length * width**2)
    magnification = native.basis(*setting, _as_rows(columns), vectors, figures)
    is_in_range = _STRENGTHS[0] < figures[0, -1] and figures[0, 0] < _STRENGTHS[1]
    return SortedBasis(
        vectors.T, figures[0], figures[1], magnification if is_in_range else math.nan
    )


class KernelRitz(NamedTuple):
    """What `project` finds. The first five fields are as in `subspace.iteration.Ritz`."""

    u: np.ndarray
    s: np.ndarray
    vt: np.ndarray
    along: np.ndarray
    across: np.ndarray
    values: np.ndarray
    """All Ritz values, of which `s` is the first."""
    costs: np.ndarray
    """For each vector of the basis, about how much squared error its rounding has added."""
    magnification: float
    """By how much making `u` has magnified float32's rounding. It is NaN if `u` is not finite."""


def project(
    a: np.ndarray, basis: np.ndarray, probes: np.ndarray | None, rank: int, second_bytes: int | None
) -> KernelRitz:
    """The top `rank` Ritz triplets of a nearly orthonormal basis, rounded as in `times`."""
    (n, d), width = a.shape, basis.shape[1]
    count = 0 if probes is None else probes.shape[1]
    left, vt = np.empty((rank + count, n), _FLOAT), np.empty((rank, d), _FLOAT)
    s, along, costs = np.empty(width, _FLOAT), np.empty((rank, count), _FLOAT), np.empty(width)
    magnification = native.project(
        *_setting(_work(a, width + count, second_bytes is not None) + 2 * (n + d) * width**2),
        a,
        _as_rows(basis),
        None if probes is None else _as_rows(probes),
        _NO_ROUNDING if second_bytes is None else second_bytes,
        rank,
        *(left, s, vt, along, costs),
    )
    return KernelRitz(left[:rank].T, s[:rank], vt, along, left[rank:].T, s, costs, magnification)


def sketched(sketch: Any, a: np.ndarray) -> np.ndarray:
    """`sketch @ a` in float32, for a SciPy CSC sketch."""
    size, values = sketch.shape[0], np.ascontiguousarray(sketch.data, _FLOAT)
    indices, starts = (np.ascontiguousarray(x, np.int32) for x in (sketch.indices, sketch.indptr))
    product = np.empty((size, a.shape[1]), _FLOAT)
    setting = _setting(_WORK_OF_A_READ * len(indices) * a.shape[1])
    native.sketch(*setting, a, values, indices, starts, size, product)
    return product


def row_energies(a: np.ndarray) -> np.ndarray:
    """The exact squared norm of each row of a matrix of bytes, in float64."""
    energies = np.empty(len(a))
    native.row_energies(*_setting(a.size), a, energies)
    return energies


def with_fixed_signs(u: np.ndarray, vt: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Copies in which each row of vt has a positive largest entry. JAX can share their memory."""
    new_u, new_vt = aligned_empty(u.shape, _FLOAT), aligned_empty(vt.shape, _FLOAT)
    native.fix_signs(_level - 1, 1, u, vt, new_u, new_vt)
    return new_u, new_vt


def sparse_products(
    a: Any,
    cuts: np.ndarray,
    x: np.ndarray | None,
    y: np.ndarray | None,
    z: np.ndarray | None,
    scale: float = 1,
) -> None:
    """Fills in `y = scale * a @ x` and `z = a.T @ y`, in one read of a SciPy CSR matrix.

    A CSC matrix stands for its transpose. Pass None for a product that is not wanted. Without x,
    y is the input. The rows are shared out in strips that begin at the `cuts`, and each strip adds
    up its own part of z.

    Raises:
        ValueError: If an index of the matrix is out of range.
    """
    passes = (x is not None) + (z is not None)
    level, threads = _setting(_WORK_OF_A_NONZERO * passes * len(a.data))
    arrays = a.data, a.indices, a.indptr, a.shape[a.format == "csr"]
    native.sparse_products(level, min(threads, len(cuts) - 1), *arrays, cuts, scale, x, y, z)


def _as_rows(columns: np.ndarray) -> np.ndarray:
    return columns.T.astype(_FLOAT, copy=False)


def _work(a: np.ndarray, width: int, is_rounded: bool) -> int:
    return a.size * width // (speedup_by_rounding(a) if is_rounded else 1)


def _setting(work: int) -> tuple[int, int]:
    """The first arguments of every kernel: the instruction set, and the threads for this work."""
    worthwhile = work // _WORK_PER_THREAD + 1
    return _level - 1, min(worthwhile, cores()) if worthwhile > 1 else 1
