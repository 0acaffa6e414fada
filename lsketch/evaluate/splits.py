"""Which matrices of a collection to learn from, and which to measure on."""

import numpy as np

_MATRICES_PER_HELD_OUT = 5
_MOST_HELD_OUT = 16


def evenly_spaced(count: int, most: int) -> list[int]:
    """At most `most` of the indices below `count`, each at the end of an equal stretch."""
    taken = min(count, most)
    return (np.arange(1, taken + 1) * count // taken - 1).tolist()


def training_and_held_out(count: int, most_training: int) -> tuple[list[int], list[int]]:
    """Splits the indices below `count`. Each part is evenly spaced, and has at least one."""
    held_out_count = min(max(count // _MATRICES_PER_HELD_OUT, 1), _MOST_HELD_OUT)
    held_out = evenly_spaced(count, held_out_count)
    rest = np.delete(np.arange(count), held_out)
    training = rest[evenly_spaced(len(rest), max(most_training, 1))]
    return training.tolist(), held_out
