"""The scripts that `lsketch factor` is measured against. They import nothing of lsketch's.

By default, each frame goes to scikit-learn's `randomized_svd`. With `--expert`, it takes one power
iteration from the previous frame's vectors. With `--floor`, nothing is solved, which leaves the
time to decode and to write.

python -m experiments.bench.rivals.sklearn_loop VIDEO OUT RANK [--processes N] [--limit N]
    [--floor | --expert]
"""

import argparse
import functools
import itertools
import multiprocessing
from collections.abc import Iterator

import av
import numpy as np

_OVERSAMPLING = 12  # of the expert's script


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
    if arguments.expert:
        return list(_from_the_previous_frame(_frames(arguments, share), rank))
    from sklearn.utils.extmath import randomized_svd  # slow to import, and only needed here

    return [
        randomized_svd(a.astype(np.float32), rank, n_oversamples=20, n_iter=1, random_state=0)
        for a in _frames(arguments, share)
    ]


def _from_the_previous_frame(frames: Iterator[np.ndarray], rank: int) -> Iterator[tuple]:
    """Yields each frame's factors, from one power iteration on the previous frame's vectors.

    The first frame takes three iterations from a random start. No result is checked.
    """
    basis = None
    for frame in frames:
        a = frame.T.astype(np.float32)  # row-major, with the short side first
        steps = 3 if basis is None else 1
        if basis is None:
            width = min(rank + _OVERSAMPLING, *a.shape)
            basis = np.random.default_rng(0).standard_normal((a.shape[1], width), np.float32)
        for _ in range(steps):
            left = np.linalg.qr(a @ basis)[0]
            rows = left.T @ a
            precise = rows.astype(np.float64)
            squares, axes = np.linalg.eigh(precise @ precise.T)
            s = np.sqrt(np.maximum(squares[::-1], 1e-12), dtype=np.float32)
            axes = axes[:, ::-1].astype(np.float32)
            basis = rows.T @ (axes / s)
        yield basis[:, :rank], s[:rank], (left @ axes[:, :rank]).T


def _main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("video")
    parser.add_argument("out")
    parser.add_argument("rank", type=int)
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--limit", type=int)
    parser.add_argument("--floor", action="store_true", help="only decode and write")
    parser.add_argument("--expert", action="store_true", help="start from the previous frame")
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
