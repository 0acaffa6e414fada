"""The points of a sweep, and the cells of a table.

A point gives a value to each config field that the table varies, as in `{"rank": 20, "size": 40}`.
A cell is one method at one point.
"""

import copy
import dataclasses
from collections.abc import Collection, Iterable, Sequence
from typing import Any

from ml_collections import ConfigDict

from configs.parts import BUILT_IN_OPTIONS
from experiments.common import own
from experiments.common.tables import with_spread
from lsketch.core.checks import check_count

Point = dict[str, Any]


@dataclasses.dataclass
class Cell:
    """A method at a point: one row of the table."""

    method: str
    point: Point
    seeds: Sequence[int]
    trials: list[dict] = dataclasses.field(default_factory=list)
    """What was measured for each seed."""
    name: str = dataclasses.field(init=False)
    """The method's label. `method` is given with any label, and then loses it."""

    def __post_init__(self) -> None:
        self.name, self.method = own.split_label(self.method)

    def each(self, name: str) -> list:
        """The entry `name` of every trial."""
        return [trial[name] for trial in self.trials]

    def means(self, names: Iterable[str]) -> dict[str, Any]:
        """The mean and the spread over the trials, for each of these entries."""
        columns = (with_spread(name, self.each(name)) for name in names)
        return {name: value for pair in columns for name, value in pair.items()}

    def label(self) -> dict[str, Any]:
        """The columns that identify the row: the method, and the point's values."""
        return {"method": self.name} | {
            column_of(name): value for name, value in self.point.items()
        }


def points_of(config: ConfigDict, usual: list[Point], others: Collection[str] = ()) -> list[Point]:
    """The points to run: the `usual` ones, with each entry of `config.sweep` laid over them.

    Args:
        config: Its field `sweep_over` names the values in an entry.
        usual: The points of a run with no sweep.
        others: The fields that may be swept, besides those of `usual` and of `config.learn`.
    """
    if not usual:
        raise ValueError("There is nothing to run: give at least one size or count.")
    names = config.sweep_over
    allowed = [*usual[0], *others, *(f"learn.{name}" for name in config.get("learn", {}))]
    # Any other name under `learn` may be a keyword of a user's method, which is checked later.
    may_learn = "learn" in config and any(map(own.is_own, config.methods))
    is_known = (name in allowed or (may_learn and name.startswith("learn.")) for name in names)
    if config.sweep and not (names and all(is_known)):
        raise ValueError(f"sweep_over is {names}, but must name some of: {', '.join(allowed)}.")
    changes = [_change(entry, names) for entry in config.sweep] or [{}]
    points = without_repeats(point | change for change in changes for point in usual)
    for point in points:
        for name in ("rank", "size", "clusters", "count", "rows_per_column"):
            value = point.get(name, 1)
            if type(value) is not int or value < 1:
                raise ValueError(f"{name} must be a whole number above 0, but is {value!r}.")
    return points


def _change(entry: Any, names: Sequence[str]) -> Point:
    """One entry of `config.sweep` as a point, with the fields in `names`."""
    values = entry if isinstance(entry, tuple | list) else (entry,)
    is_plain = all(isinstance(value, int | float | str | None) for value in values)
    if len(values) != len(names) or not is_plain:
        form = f"({', '.join(names)})" if len(names) > 1 else names[0]
        raise ValueError(
            f"Each entry of sweep must be {form}, but one is {entry!r}. Write "
            f'--config.sweep="({form}, ...)", with a comma after a lone entry, or name other '
            "fields in --config.sweep_over."
        )
    return dict(zip(names, values, strict=True))


def at_point(config: ConfigDict, point: Point) -> ConfigDict:
    """A copy of the config, with the point's values in the fields of those names."""
    changed = copy.deepcopy(config)
    for name, value in point.items():
        if name.startswith("learn.") and column_of(name) not in BUILT_IN_OPTIONS:
            set_own_option(changed, column_of(name), value)
        elif "." in name or name in config:
            try:
                changed.update_from_flattened_dict({name: value})
            except TypeError:
                raise ValueError(f"The sweep gives {name} the wrong type: {value!r}.") from None
    return changed


def set_own_option(config: ConfigDict, name: str, value: Any) -> None:
    """Sets a keyword of a user's method under `config.learn`, which knows no type for it."""
    with config.learn.unlocked(), config.learn.ignore_type():
        config.learn[name] = value


def without_fields(config: ConfigDict, names: Collection[str]) -> None:
    """Takes fields out of the sweep, so that they keep the values that they have in the config."""
    kept = [name for name in config.sweep_over if name not in names]
    points = [_change(entry, config.sweep_over) for entry in config.sweep]
    entries = without_repeats(tuple(point[name] for name in kept) for point in points)
    config.sweep, config.sweep_over = (
        (tuple(entries), tuple(kept)) if kept else ((), config.sweep_over)
    )


def seeds_of(config: ConfigDict) -> range:
    """A seed for each trial."""
    return range(config.seed, config.seed + check_count("trials", config.get("trials", 1)))


def grid(points: Iterable[Point], methods: Sequence[str], seeds: Sequence[int]) -> list[Cell]:
    """A cell for every method at every point."""
    return [Cell(method, point, seeds) for point in points for method in dict.fromkeys(methods)]


def without_repeats(items: Iterable) -> list:
    """The items in order, with repeats left out. They need not be hashable."""
    kept: list = []
    for item in items:
        if item not in kept:
            kept.append(item)
    return kept


def column_of(name: str) -> str:
    """A field's name in a table: "steps" for "learn.steps"."""
    return name.rpartition(".")[2]


def describe(point: Point) -> str:
    """A point in words, such as "rank 20, size 40"."""
    return ", ".join(
        f"{column_of(name)} {value}" for name, value in point.items() if value is not None
    )
