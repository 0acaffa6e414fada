"""Other libraries' truncated SVDs, and their cheapest settings for a given error.

An error here is the mean absolute excess on held-out matrices. `settings_within` finds a peer's
settings that reach an error, `fastest` times them, and `tuned_peers` does both for every peer.
"""

import abc
import bisect
import dataclasses
import functools
import importlib
import importlib.util
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import scipy.sparse.linalg
from sklearn.utils.extmath import randomized_svd
from threadpoolctl import threadpool_limits

from experiments.common.errors import HeldOut
from experiments.common.peers import at_each_thread_count
from experiments.common.report import announce
from experiments.common.timing import Task, race
from lsketch.core.matrices import double_dtype

_MAX_ITERATIONS = 3
_MAX_OVERSAMPLING = 6  # times the rank


@dataclasses.dataclass(frozen=True)
class _Setting(abc.ABC):
    """A peer with its options. Calling it gives the truncated SVD of a matrix."""

    rank: int

    @abc.abstractmethod
    def __call__(self, a: np.ndarray, seed: int = 0) -> tuple: ...

    def __str__(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in vars(self).items() if name != "rank")

    def error(self, held_out: HeldOut, seed: int = 0) -> float:
        """The mean absolute excess of this setting on the held-out matrices."""
        # One thread is several times faster, as NumPy's and SciPy's thread pools would compete.
        with threadpool_limits(1):
            return held_out.mean_error(functools.partial(self, seed=seed))

    def is_within(self, error: float, held_out: HeldOut) -> bool:
        """Whether this setting runs without failing, and its own error is at most `error`."""
        try:
            return self.error(held_out) <= error
        except np.linalg.LinAlgError:
            return False


@dataclasses.dataclass(frozen=True)
class RandomizedSVD(_Setting):
    """One setting of scikit-learn's `randomized_svd`. The defaults are scikit-learn's."""

    name: ClassVar = "randomized_svd"
    n_iter: int | str = "auto"
    n_oversamples: int = 10
    transpose: bool | str = "auto"
    power_iteration_normalizer: str = "auto"
    flip_sign: bool = True

    def __call__(self, a: np.ndarray, seed: int = 0) -> tuple:
        """Returns `(u, s, vt)`."""
        options = dict(vars(self))
        rank = options.pop("rank")
        return randomized_svd(a, rank, random_state=seed, **options)

    def variants(self) -> list:
        """This setting without sign flips: first with no normaliser, then with the safer LU."""
        return [
            dataclasses.replace(self, power_iteration_normalizer=normalizer, flip_sign=False)
            for normalizer in ("none", "LU")
        ]


@dataclasses.dataclass(frozen=True)
class _Iterated(_Setting):
    """A randomised peer that is tuned like `RandomizedSVD`, but has no variants."""

    n_iter: int
    n_oversamples: int
    transpose: bool

    def variants(self) -> list:
        return [self]


class Fbpca(_Iterated):
    """One setting of `fbpca.pca`, which chooses the side itself."""

    name = "fbpca"

    def __call__(self, a: np.ndarray, seed: int = 0) -> tuple:
        """Returns `(u, s, vt)`."""
        np.random.seed(seed)  # noqa: NPY002  (it takes no generator)
        pca = importlib.import_module("fbpca").pca
        return pca(a, self.rank, raw=True, n_iter=self.n_iter, l=self.rank + self.n_oversamples)


class TorchLowRank(_Iterated):
    """One setting of `torch.svd_lowrank`, which chooses the side itself."""

    name = "torch.svd_lowrank"

    def __call__(self, a: np.ndarray, seed: int = 0) -> tuple:
        """Returns `(u, s, vt)`."""
        torch = importlib.import_module("torch")
        torch.default_generator.manual_seed(seed)
        width = self.rank + self.n_oversamples
        u, s, v = torch.svd_lowrank(torch.from_numpy(a), width, self.n_iter)
        return u[:, : self.rank].numpy(), s[: self.rank].numpy(), v[:, : self.rank].T.numpy()


class Librla(_Iterated):
    """One setting of `librla.svd_sketch`, which chooses the side itself."""

    name = "librla"

    def __call__(self, a: np.ndarray, seed: int = 0) -> tuple:
        """Returns `(u, s, vt)`."""
        options = {"power_iter": self.n_iter, "extra_samples": self.n_oversamples}
        sketch = importlib.import_module("librla").svd_sketch
        return sketch(a, self.rank, rng=np.random.default_rng(seed), **options)


@dataclasses.dataclass(frozen=True)
class Svds(_Setting):
    """One setting of SciPy's `svds`."""

    solver: str
    tol: float

    def __call__(self, a: np.ndarray, seed: int = 0) -> tuple:
        """Returns `(u, s, vt)`, with the singular values in rising order."""
        return scipy.sparse.linalg.svds(a, self.rank, tol=self.tol, solver=self.solver, rng=seed)


@dataclasses.dataclass(frozen=True)
class Primme(_Setting):
    """One setting of PRIMME's `svds`."""

    tol: float
    block: int

    def __call__(self, a: np.ndarray, seed: int = 0) -> tuple:
        """Returns `(u, s, vt)`."""
        svds = importlib.import_module("primme").svds
        return svds(a, self.rank, tol=self.tol, maxBlockSize=self.block)


@dataclasses.dataclass(frozen=True)
class Gram(_Setting):
    """The script that calls `eigh` on the short side's Gram matrix, and checks nothing."""

    in_double: bool

    def __call__(self, a: Any, seed: int = 0) -> tuple:
        """Returns `(u, s, vt)` of `a`, or of its transpose if `a` is wide."""
        a = a if a.shape[0] >= a.shape[1] else a.T
        a = a.astype(double_dtype(a.dtype), copy=False) if self.in_double else a
        gram = a.conj().T @ a
        squares, axes = np.linalg.eigh(gram.toarray() if scipy.sparse.issparse(gram) else gram)
        s, v = np.sqrt(np.maximum(squares[::-1][: self.rank], 0)), axes[:, ::-1][:, : self.rank]
        return a @ (v / s), s, v.conj().T


def installed_peers() -> list[Any]:
    """The classes of the randomised peers whose libraries are installed."""
    optional = {"fbpca": Fbpca, "torch": TorchLowRank, "librla": Librla}
    installed = [peer for module, peer in optional.items() if importlib.util.find_spec(module)]
    return [RandomizedSVD, *installed]


def settings_within(error: float, held_out: HeldOut, rank: int, peer: Any = RandomizedSVD) -> list:
    """The cheapest settings whose error is no larger than `error`.

    For each side to start from and each number of power iterations, this is the setting with the
    least oversampling. It skips the cost of normalising where that leaves it accurate enough.
    """

    @functools.cache
    def is_accurate(setting: _Setting) -> bool:
        return setting.is_within(error, held_out)

    def can_be_accurate(variants: list) -> bool:
        return is_accurate(variants[-1])

    found = []
    transposes = (False, True) if peer is RandomizedSVD else (False,)
    for transpose in transposes:
        # A wider basis than this costs more than another iteration does.
        most = min(_MAX_OVERSAMPLING * rank, min(held_out.matrices[0].shape) - rank)
        for n_iter in range(_MAX_ITERATIONS + 1):
            by_oversampling = [
                peer(rank, n_iter, oversampling, transpose).variants()
                for oversampling in range(most + 1)
            ]
            if not can_be_accurate(by_oversampling[most]):
                continue
            least = bisect.bisect_left(by_oversampling, True, hi=most, key=can_be_accurate)
            found.append(next(filter(is_accurate, by_oversampling[least])))
            most = least  # more iterations are worth trying only with no more oversampling
    if not found:
        raise ValueError(f"No setting of {peer.name} that was tried reaches an error of {error}.")
    return found


def tuned_peers(error: float, held_out: HeldOut, rank: int) -> dict[str, tuple[Any, Task]]:
    """Each peer's fastest setting whose error is no larger than `error`, and a task for it."""
    candidates = {}
    for peer in installed_peers():
        announce(f"Tuning {peer.name} to an error of {error:.4f}")
        candidates[peer.name] = settings_within(error, held_out, rank, peer)
    exact = [Svds(rank, name, tol) for name in ("arpack", "propack") for tol in (0, 0.1, 0.5)]
    candidates["svds"] = [setting for setting in exact if setting.is_within(error, held_out)]
    return {name: fastest(settings, held_out.matrices[0]) for name, settings in candidates.items()}


def fastest(settings: Sequence[Any], a: np.ndarray) -> tuple[Any, Task]:
    """The fastest setting on `a`, and its task at the best thread count."""
    tasks: dict = {}
    for setting in settings:
        tasks |= at_each_thread_count(setting, setting, a)
    seconds = race(tasks, rounds=3)
    setting, threads = min(seconds, key=seconds.__getitem__)
    return setting, tasks[setting, threads]
