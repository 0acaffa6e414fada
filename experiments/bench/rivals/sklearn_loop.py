"""The script that `lsketch factor` is measured against. It imports nothing of lsketch's.

python -m experiments.bench.rivals.sklearn_loop VIDEO OUT RANK [--processes N] [--limit N] [--floor]
"""

import argparse
import functools
import itertools
import multiprocessing
from collections.abc import Iterator

import av
import numpy as np


def _frames(arguments: argparse.Namespace, share: int) -> Iterator[np.ndarray]:
    """The frames that fall to the process number `share`, as matrices."""
    with av.open(arguments.video) as video:
        decoded = video.decode(video=0)
        for frame in itertools.islice(decoded, share, arguments.limit, arguments.processes):
            yield frame.to_ndarray(format="rgb24").reshape(frame.height, -1).T


def _solve(arguments: argparse.Namespace, share: int) -> list[tuple]:
    rank = arguments.rank
    if arguments.floor:  # factors of the right size, for no work
        slices = ((a[:, :rank], a[0, :rank], a[:rank]) for a in _frames(arguments, share))
        return [tuple(factor.astype(np.float32) for factor in factors) for factors in slices]
    from sklearn.utils.extmath import randomized_svd  # the floor does not wait for it

    return [
        randomized_svd(a.astype(np.float32), rank, n_oversamples=20, n_iter=1, random_state=0)
        for a in _frames(arguments, share)
    ]


def _main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("video")
    parser.add_argument("out")
    parser.add_argument("rank", type=int)
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--limit", type=int)
    parser.add_argument("--floor", action="store_true", help="only decode and write")
    arguments = parser.parse_args()
    if arguments.processes == 1:
        results = _solve(arguments, 0)
    else:
        with multiprocessing.Pool(arguments.processes) as pool:
            shares = pool.map(functools.partial(_solve, arguments), range(arguments.processes))
        # The processes took the frames in turns, so this restores their order.
        results = [result for turn in itertools.zip_longest(*shares) for result in turn if result]
    u, s, vt = (np.stack(factor, dtype=np.float32) for factor in zip(*results, strict=True))
    np.savez(arguments.out, u=u, s=s, vt=vt)


if __name__ == "__main__":
    _main()
