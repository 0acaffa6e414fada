"""Which matrices of a collection to learn from, and which to measure on."""

import numpy as np

_MATRICES_PER_HELD_OUT = 5  # one matrix in five is held out
_MOST_HELD_OUT = 16


def evenly_spaced(count: int, most: int) -> list[int]:
    """At most `most` evenly spaced indices below `count`. The last one is `count - 1`."""
    taken = min(count, most)
    return (np.arange(1, taken + 1) * count // taken - 1).tolist()


def training_and_held_out(count: int, most_training: int) -> tuple[list[int], list[int]]:
    """Disjoint training and held-out indices below `count`, each evenly spaced and not empty."""
    held_out_count = min(max(count // _MATRICES_PER_HELD_OUT, 1), _MOST_HELD_OUT)
    held_out = evenly_spaced(count, held_out_count)
    rest = np.delete(np.arange(count), held_out)
    training = rest[evenly_spaced(len(rest), max(most_training, 1))]
    return training.tolist(), held_out
