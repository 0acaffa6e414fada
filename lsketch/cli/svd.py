"""`lsketch svd`: every matrix's factors, written as they come."""

import contextlib
import shutil
import tempfile
import time
import zipfile
from argparse import Namespace
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from lsketch.cli.common import (
    Report,
    each_matrix,
    height_of,
    load_sketch,
    read_options,
    solver_of,
    warn_of_rounding,
    wrote,
)
from lsketch.cli.drift import check_drift, shortfall
from lsketch.core.lapack import one_blas_thread
from lsketch.core.matrices import working_dtype
from lsketch.core.products import aligned_copy
from lsketch.core.text import size_text
from lsketch.io.atomic import atomic_write, check_writable
from lsketch.io.reading import read_matrices
from lsketch.solvers import LowRank


@one_blas_thread()
def run(arguments: Namespace) -> Report:
    """Carries out the command."""
    sketch, purpose, rank, solve = load_sketch(arguments)
    matrices = read_matrices(arguments.input, **read_options(arguments))
    out = check_writable(arguments.out, [arguments.sketch, *matrices.paths])
    first, shortfalls, start = matrices[0], {}, time.perf_counter()
    shape = first.shape

    def each_result() -> Iterator[LowRank]:
        for index, a in enumerate(each_matrix(matrices, "svd", height_of(sketch))):
            if a.shape != shape:
                raise ValueError(
                    f"{matrices.origin(index)}: it is {size_text(a.shape)}, but the first is "
                    f"{size_text(shape)}. Solve each shape in a run of its own."
                )
            if isinstance(a, np.ndarray) and a.dtype.kind != "f":  # cast once, for all its uses
                a = aligned_copy(a, working_dtype(a.dtype))
            yield (factors := solve(a))
            if not index:
                warn_of_rounding(first.dtype, factors.s)
            if purpose:  # the limit is for the sketch as it was learned
                is_plain = rank == purpose.rank and not arguments.guard
                plain = factors if is_plain else solver_of(sketch, purpose.rank)(a)
                shortfalls[index] = shortfall(a, plain)

    shapes = _write_factors(out, each_result(), len(matrices))
    facts = {"matrices": len(matrices), "rank": rank, "guarded": arguments.guard, "shapes": shapes}
    facts |= {"seconds": time.perf_counter() - start, "out": str(arguments.out), "drift": None}
    facts |= check_drift(shortfalls, purpose.drift_limit, arguments.guard) if purpose else {}
    text = (
        f"Solved {len(matrices)} matrices of {size_text(shape)} at rank {rank} in "
        f"{facts['seconds']:.1f} s.\n{wrote(arguments.out)}: "
        + ", ".join(f"{name} {size_text(shape)}" for name, shape in shapes.items())
    )
    return Report(facts | {"notes": matrices.notes}, text)


def _write_factors(path: Path, results: Iterable[LowRank], count: int) -> dict[str, tuple]:
    """An archive takes one array at a time, so the factors wait in nameless files beside it."""
    with contextlib.ExitStack() as stack:
        spools = [stack.enter_context(tempfile.TemporaryFile(dir=path.parent)) for _ in range(3)]
        shapes, dtype = {}, None
        for result in results:
            dtype = dtype or result.s.dtype
            for name, factor, spool in zip(LowRank._fields, result, spools, strict=True):
                if name not in shapes:
                    shapes[name] = (count, *factor.shape)
                    header = {"descr": dtype.str, "fortran_order": False, "shape": shapes[name]}
                    np.lib.format.write_array_header_1_0(spool, header)
                spool.write(np.ascontiguousarray(factor, dtype).data)
        with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
            for name, spool in zip(LowRank._fields, spools, strict=True):
                spool.seek(0)
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    shutil.copyfileobj(spool, member, 2**22)
    return shapes
