"""The benchmark's part `tolerance`: the true relative excess of every `low_rank_each` result."""

from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from ml_collections import ConfigDict

import lsketch
from configs import lra_bottle, lra_mail, lra_tennis, mrr_electricity
from experiments.common.data import read_mail, read_tennis
from experiments.common.errors import relative_excess, squared_spectrum
from experiments.common.report import announce
from lsketch.io import example_matrices, read_matrices
from lsketch.io.examples import example_path

_TOLERANCES = (0.005, 0.0005)
_WORST_OVER_TOLERANCE = 3  # the target for the worst matrix, as a multiple of the tolerance
_HOURS_PER_WEEK = 168


def video_paths(config: ConfigDict, folder: Path) -> dict[str, Path]:
    """The videos by name: bottle if `folder` has it, the config's, and bikes if it sets no path."""
    own = Path(config.data.path) if config.data.path else example_path(config.data.name)
    bottle = _find(lra_bottle.get_config(), folder)
    paths = {"bottle": bottle} if bottle else {}
    paths[config.data.name] = own
    if not config.data.path:
        paths["bikes"] = example_path("bunny").with_name("bikes.mp4")
    return paths


def first_untuned(count: int) -> int:
    """Where a sequence's last two fifths begin. `low_rank_each` was tuned on the first three."""
    return 3 * count // 5


def measure_excesses(config: ConfigDict, folder: Path) -> list[dict]:
    """A table of relative excesses, with a row for each data set and tolerance.

    The figures are for the matrices that no default was chosen on. A row meets its target if, over
    all matrices, the mean is within the tolerance, and the worst within three times it.
    """
    rows = []
    for name, matrices, rank in _data_sets(config, folder):
        announce(f"Measuring the excess on {name}")
        spectra = list(map(squared_spectrum, matrices))
        for tolerance in _TOLERANCES:
            results = lsketch.low_rank_each(
                jax.random.key(0), matrices, rank=rank, tolerance=tolerance
            )
            excess = np.array(list(map(relative_excess, matrices, list(results), spectra)))
            is_met = (
                excess.mean() <= tolerance and excess.max() <= _WORST_OVER_TOLERANCE * tolerance
            )
            later = excess[first_untuned(len(excess)) :]
            rows.append(
                {
                    "data": name,
                    "rank": rank,
                    "tolerance": tolerance,
                    "mean excess": round(float(later.mean()), 5),
                    "worst": round(float(later.max()), 5),
                    "worst of all": round(float(excess.max()), 5),
                    "mean estimate": round(float(np.mean(results.estimates)), 5),
                    "refined": f"{results.refined} of {len(matrices)}",
                    "learned": results.learned,
                    "target": "met" if is_met else "MISSED",
                }
            )
    return rows


def _data_sets(config: ConfigDict, folder: Path) -> Iterator[tuple[str, list, int]]:
    """Yields the name, the matrices and the rank of each data set that is at hand."""
    for name, video in video_paths(config, folder).items():
        yield name, list(read_matrices(video)), config.rank
    if not config.data.path:
        yield "pines", list(example_matrices("pines")), 10
    electricity_path = _find(mrr_electricity.get_config(), folder)
    if electricity_path:
        weeks = read_matrices(electricity_path, axis=1, window=_HOURS_PER_WEEK, hop=12)
        yield "electricity", list(weeks), 10
    mail = lra_mail.get_config()
    mail_path = _find(mail, folder)
    if mail_path:
        mail.data.path = str(mail_path)
        yield "mail", read_mail(mail.data), 10
    tennis = lra_tennis.get_config()
    if tennis_path := _find(tennis, folder):
        tennis.data.path = str(tennis_path)
        graphs = read_tennis(tennis.data)
        yield from (("tennis", graphs, rank) for rank in (1, 3, 10))
    # The signal has rank 10, so half of each result lies in the flat spectrum of the noise.
    normal = np.random.default_rng(0).standard_normal
    basis = 0.3 * normal((600, 10))
    noisy = [np.float32(basis @ normal((10, 400)) + normal((600, 400))) for _ in range(40)]
    yield "signal in white noise", noisy, 20


def _find(config: ConfigDict, folder: Path) -> Path | None:
    path = folder / Path(config.data.path).name
    if path.is_file():
        return path
    announce(f"Skipping {config.data.name}, as there is no {path}: pass --data=DIR.")
    return None
