"""The fields that the configurations of all programs share. `--help` explains each."""

from collections.abc import Mapping

from ml_collections import ConfigDict
from ml_collections.config_dict import placeholder

from configs.reading import read_options

_SHARED_OPTIONS = {
    "effort": int,
    "sweeps": int,
    "order": str,
    "weights": str,
    "greedy_matrices": int,
    "steps": int,
    "batch_size": int,
    "learning_rate": float,
    "loss": str,
}
LOW_RANK_OPTIONS = _SHARED_OPTIONS | {"nonzeros": int, "greedy_loss": str}
SYSTEM_OPTIONS = _SHARED_OPTIONS | {"heavy_share": float}
BUILT_IN_OPTIONS = LOW_RANK_OPTIONS | SYSTEM_OPTIONS


def new_config(name: str, path: str = "", *, sweep_over: tuple[str, ...]) -> ConfigDict:
    """A configuration for the named data, with no sweep."""
    config = ConfigDict()
    config.data = ConfigDict()
    config.data.read = read_options()
    config.data.name = name
    config.data.path = path  # files of your own, read in place of the named data
    config.data.prepare_as = ""
    config.sweep = ()
    config.sweep_over = sweep_over
    config.timing = True
    return config


def learn_options(kinds: Mapping[str, type]) -> ConfigDict:
    """Options of a `learn_*` function. All are unset, which keeps the library's defaults."""
    return ConfigDict({name: placeholder(kind) for name, kind in kinds.items()})
