"""The benchmark's part `device`: compiled code beside `jnp.linalg.svd`, on JAX's default device.

That is a GPU or a TPU if there is one, and otherwise the CPU.
"""

import functools
import statistics
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import lsketch
from experiments.common.report import announce
from experiments.common.timing import Comparison, fresh_process
from lsketch.core.text import size_text
from lsketch.runtime.timing import timed

_PEER = "jnp.linalg.svd"
_GRADIENT_TARGET, _COMPILING_TARGET = 6, 1 / 3
_RTOL = 1e-6
_ORDER_PER_RANK = 62  # gives the rank 32 at the order 2,000
_BATCH = 8
_LATER_CALLS = 3


def compare_on_device(
    frames: list, rank: int, size: int, order: int, rounds: int
) -> list[Comparison]:
    """Times the gradient of `svd` at order x order; and on the frames, learning and `low_rank`."""
    announce("Timing compiled code")
    random = np.random.default_rng(0)
    u, v = (np.linalg.qr(random.normal(size=(order, order)))[0] for _ in range(2))
    problem = u * np.arange(1.0, order + 1) ** -0.5 @ v.T, random.normal(size=(order, order))
    k = max(order // _ORDER_PER_RANK, 1)
    ours, theirs = _in_turns(rounds, *((_gradient, solve, k, problem) for solve in (_svd, _full)))
    difference = np.linalg.norm(ours[2] - theirs[2]) / np.linalg.norm(theirs[2])
    with fresh_process() as worker:
        device = worker.submit(jax.default_backend).result()
    case = f"jit(grad) of svd on the {device}, {order} x {order}, rank {k}, off by {difference:.0e}"
    rows = [
        Comparison(case, ours[1], _PEER, theirs[1], _GRADIENT_TARGET),
        Comparison("  tracing and compiling it", ours[0], _PEER, theirs[0], _COMPILING_TARGET),
    ]

    batch = np.asarray(frames[:_BATCH], np.float32)
    jobs = [(_learn, frames, rank, size, method) for method in ("search", "greedy")]
    search, greedy = _in_turns(1, *jobs)
    ours, theirs = _in_turns(
        rounds,
        (_on_batch, functools.partial(lsketch.low_rank, search[2], rank=rank), batch),
        (_on_batch, functools.partial(_full, rank=rank), batch),
    )
    off = np.abs(ours[2] / theirs[2] - 1).max()
    case = f"vmap(low_rank), {len(batch)} of {size_text(batch.shape[1:])}, values off by {off:.0e}"
    rows.append(Comparison(case, ours[1], _PEER, theirs[1]))
    peer, one_svd = f"one {_PEER}", theirs[1] / len(batch)
    for name, (first, later, _) in (("search", search), ("greedy", greedy)):
        case = f"learn_low_rank, {name}, {len(frames)} frames"
        rows.append(Comparison(f"{case}, with compilation", first, peer, one_svd))
        rows.append(Comparison("  already compiled", later, peer, one_svd))
    return rows


def _in_turns(rounds: int, *jobs: tuple) -> list[tuple[float, float, Any]]:
    """Runs each job in new processes. It gives two times, whose medians count, and a result."""
    turns: list[list] = [[] for _ in jobs]
    for _ in range(rounds):
        for job, results in zip(jobs, turns, strict=True):
            with fresh_process() as worker:
                results.append(worker.submit(*job).result())
    columns = (zip(*results, strict=True) for results in turns)
    return [(statistics.median(x), statistics.median(y), found[0]) for x, y, found in columns]


def _svd(a: jax.Array, rank: int) -> tuple:
    return tuple(lsketch.svd(a, rank, rtol=_RTOL))


def _full(a: jax.Array, rank: int) -> tuple:
    u, s, vt = jnp.linalg.svd(a, full_matrices=False)
    return u[:, :rank], s[:rank], vt[:rank]


def _gradient(solve: Callable, rank: int, problem: tuple) -> tuple[float, float, np.ndarray]:
    def loss(a: jax.Array, weights: jax.Array) -> jax.Array:
        u, s, vt = solve(a, rank)
        return ((u * s[None, :]) @ vt * weights).sum()

    with jax.enable_x64(True):
        return _compile_and_run(jax.grad(loss), *problem)


def _on_batch(solve: Callable, batch: np.ndarray) -> tuple[float, float, np.ndarray]:
    compiling, running, (_, values, _) = _compile_and_run(
        jax.vmap(lambda a: tuple(solve(a))), batch
    )
    return compiling, running, values


def _compile_and_run(function: Callable, *arrays: np.ndarray) -> tuple[float, float, Any]:
    """The seconds to trace and compile, those of a later call, and the result."""
    arrays = jax.device_put(arrays)
    compiled, compiling = timed(lambda: jax.jit(function).lower(*arrays).compile())
    result = jax.device_get(compiled(*arrays))
    later = [timed(lambda: compiled(*arrays))[1] for _ in range(_LATER_CALLS)]
    return compiling, statistics.median(later), result


def _learn(frames: list, rank: int, size: int, method: str) -> tuple[float, float, Any]:
    options: dict = {"rank": rank, "size": size, "method": method}
    learn = functools.partial(lsketch.learn_low_rank, jax.random.key(0), frames, **options)
    (sketch, first), (_, later) = timed(learn), timed(learn)
    return first, later, sketch
