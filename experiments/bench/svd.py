"""The benchmark's part `svd`: `lsketch.svd` of one matrix, against equally accurate peers."""

import functools
import importlib.util
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from threadpoolctl import threadpool_limits

from experiments.bench.estimators import patches
from experiments.common.peers import at_each_thread_count, finalists
from experiments.common.report import announce
from experiments.common.svd_peers import Gram, Librla, Primme, RandomizedSVD, Svds
from experiments.common.timing import (
    Comparison,
    Task,
    first_and_later_seconds,
    fresh_process,
    peak_megabytes,
)
from lsketch import svd
from lsketch.core.text import size_text
from lsketch.io import read_matrices

RANK = 30
_MOST_ERROR = 1e-4  # the relative error that a contender may have in any singular value
# The tolerances to try, loosest first: `rtol` for lsketch, and `tol` for the Krylov peers.
_RTOLS = (0.03, 0.01, 0.003, 0.001)
_TOLS = (1, 0.5, 0.3, 0.1, 0.03, 0.01, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 1e-6)
_MOST_ITERATIONS = 12
_OVERSAMPLES = (18, 34, 66)
_MOST_GRAM_COLUMNS = 1000  # beyond this, `eigh` alone takes longer than the other peers
_THIN_TARGET = 6 / 7  # on a thin matrix, `svd` may take a sixth longer than the fastest peer
_MIXED_RANK = 50
_COPIES = 8  # of the mail's rows in the mixed mail


def movielens(data: Path) -> scipy.sparse.csr_array | None:
    """The ratings, with a row for each user, or None if the file is missing."""
    if not (data / "movielens.npz").is_file():
        return None
    with np.load(data / "movielens.npz") as file:
        places = file["user"].astype(np.int32), file["movie"].astype(np.int32)
        return scipy.sparse.csr_array((file["rating"].astype(float), places))


def escalator(data: Path) -> np.ndarray | None:
    """The video in uint8, with a column for each frame, or None if the file is missing."""
    path = data / "escalator_data.mat"
    return read_matrices(path, variable="X")[0] if path.is_file() else None


def cases(
    frames: Sequence, patch_count: int, side: int, mail: Any, data: Path
) -> Iterator[tuple[str, Any, int, float]]:
    """Yields the name, matrix, rank and target speed-up of each case whose data is at hand."""
    yield "video patches", patches(frames, patch_count, (side, side)), RANK, 1.8
    if mail is not None:
        yield "mixed mail", _mixed(mail), _MIXED_RANK, 3.5
    for name, a in ("mail", mail), ("movielens", movielens(data)):
        if a is not None:
            yield name, a, RANK, 1.3
    # Pixels are far from zero, so their mean holds most of this matrix's norm.
    small = patches(frames, 72 * patch_count // 5, (side // 4, side // 4))
    yield "small patches", small, RANK, 0.7
    if (a := escalator(data)) is not None:
        yield "escalator", a.astype(np.float32), RANK, _THIN_TARGET
    rng, (n, d) = np.random.default_rng(0), (8 * side**2, 4 * side)
    left, right = (rng.normal(size=(rows, 2 * d)).view(complex) for rows in (n, d))
    product = (left / np.arange(1, d + 1)) @ right
    yield "complex", product.astype(np.complex64), RANK, _THIN_TARGET


def _mixed(mail: Any) -> scipy.sparse.csr_array:
    """A matrix of several million entries, whose rows are each the sum of two random messages."""
    rng, count = np.random.default_rng(0), mail.shape[0]
    sums = [mail[rng.permutation(count)] + mail[rng.permutation(count)] for _ in range(_COPIES)]
    return scipy.sparse.vstack(sums, "csr")


def compare_svd(name: str, a: Any, rank: int, target: float, rounds: int) -> list[Comparison]:
    """Times `svd` against the fastest peer, with each at its cheapest accurate setting.

    The three rows are for a process's first call, which has the `target`, for later calls, and for
    a first call with the default `rtol`.
    """
    announce(f"Tuning the peers on {name}")
    rank = min(rank, min(a.shape) // 2)
    true = Gram(rank, in_double=True)(a)[1]

    def is_accurate(solve: Any) -> bool:
        try:
            with np.errstate(all="ignore"):
                return bool(abs(np.sort(solve(a)[1])[::-1] / true - 1).max() <= _MOST_ERROR)
        except (np.linalg.LinAlgError, ValueError):
            return False

    candidates: dict = {}
    with threadpool_limits(1):
        for family in _families(a, rank):
            if setting := next(filter(is_accurate, family), None):
                candidates |= at_each_thread_count(setting, setting, a)
    ours = next(filter(is_accurate, (functools.partial(svd, rank=rank, rtol=x) for x in _RTOLS)))
    tasks = {"ours": Task(ours, a), "default": Task(functools.partial(svd, rank=rank), a)}
    peers = finalists(candidates)
    announce(f"Timing svd on {name}")
    seconds = first_and_later_seconds(tasks | peers, rounds=rounds)

    def row(case: str, own: str, call: int, target: float | None = None) -> Comparison:
        setting, threads = best = min(peers, key=lambda peer: seconds[peer][call])
        peer = f"{type(setting).__name__}({setting}), threads={threads}"
        return Comparison(case, seconds[own][call], peer, seconds[best][call], target)

    case = f"svd, {name}, {size_text(a.shape)}, rtol={ours.keywords['rtol']}: the first call"
    return [
        row(case, "ours", 0, target),
        row("  later calls", "ours", 1),
        row("  the first call at the default rtol", "default", 0),
    ]


def _families(a: Any, rank: int) -> Iterator[Sequence]:
    """Yields lists of a peer's settings, each ordered from the cheapest to the most accurate."""
    for solver in ("propack", "arpack"):
        yield [Svds(rank, solver, tol) for tol in _TOLS]
    if importlib.util.find_spec("primme"):
        yield from ([Primme(rank, tol, block) for tol in _TOLS[3:]] for block in (1, 8))
    if min(a.shape) <= _MOST_GRAM_COLUMNS:
        yield [Gram(rank, in_double) for in_double in (False, True)]
    for extra in _OVERSAMPLES if a.dtype.kind != "c" else ():
        counts = range(_MOST_ITERATIONS)
        variants = (RandomizedSVD(rank, count, extra).variants() for count in counts)
        yield list(itertools.chain.from_iterable(variants))
        if importlib.util.find_spec("librla") and isinstance(a, np.ndarray):
            yield [Librla(rank, count, extra, transpose=False) for count in counts]


def memory_of_mapped(shape: tuple[int, int], workdir: Path) -> dict[str, float]:
    """How much `svd` of a memory-mapped file adds to the peak memory, over the file's size."""
    announce(f"Solving a mapped matrix of {size_text(shape)}")
    path, rng = workdir / "mapped.npy", np.random.default_rng(0)
    try:
        a = np.lib.format.open_memmap(path, "w+", np.float32, shape)
        for rows in np.array_split(a, 100):
            rows[:] = rng.standard_normal(rows.shape, np.float32) / np.arange(1, shape[1] + 1)
        a.flush()
        with fresh_process() as worker:
            before, after = worker.submit(_peaks_around_svd, path).result()
    finally:
        path.unlink(missing_ok=True)
    if before is None or after is None:
        return {}
    return {"svd of a mapped file, memory over its size": (after - before) * 2**20 / a.nbytes}


def _peaks_around_svd(path: Path) -> tuple[float | None, float | None]:
    before, a = peak_megabytes(), np.load(path, mmap_mode="r")
    svd(a, min(RANK, min(a.shape)))
    return before, peak_megabytes()
