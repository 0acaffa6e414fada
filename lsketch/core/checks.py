"""Checks on scalar arguments, each with a message that names the cause and the fix."""

import numbers
import operator
import sys
from collections.abc import Collection
from typing import Any

import numpy as np

_PLAIN = int, float, np.ndarray, np.generic


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is a JAX tracer (under `jit`, `vmap` or `grad`), whose value is unknown."""
    if "jax" not in sys.modules or all(isinstance(tree, _PLAIN) for tree in trees):
        return False
    import jax

    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def check_count(name: str, value: Any, *, minimum: int = 1) -> int:
    """Returns `value` as a Python integer of at least `minimum`."""
    if is_traced(value):
        raise TypeError(f"{name} must be known at compile time: list it in jit's static_argnames.")
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer, but is {value!r}.")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but is {value}.")
    return operator.index(value)


def check_flag(name: str, value: Any) -> bool:
    """Returns `value` as a Python bool."""
    if is_traced(value):
        raise TypeError(f"{name} must be known at compile time: list it in jit's static_argnames.")
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, but is {value!r}.")
    return bool(value)


def check_number(name: str, value: Any) -> None:
    """Refuses anything but a finite, non-negative number. A tracer is not checked."""
    if is_traced(value):
        return
    if np.ndim(value) != 0 or np.asarray(value).dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a number, but is {value!r}.")
    if not 0 <= value < np.inf:
        raise ValueError(f"{name} must be finite and not negative, but is {value}.")


def check_positive(name: str, value: Any) -> None:
    """Refuses anything but a finite number above zero."""
    check_number(name, value)
    if value == 0:
        raise ValueError(f"{name} must be above zero.")


def check_rtol(rtol: Any) -> None:
    """Refuses a relative tolerance that is not strictly between 0 and 1."""
    check_number("rtol", rtol)
    if not is_traced(rtol) and not 0 < rtol < 1:
        raise ValueError(f"rtol must be above 0 and below 1, but is {rtol}.")


def check_exponent(p: Any) -> None:
    """Refuses a p outside [1, 2), the range of the l_p norms that column selection supports."""
    if is_traced(p):
        raise TypeError("p must be known at compile time: list it in jit's static_argnames.")
    if not isinstance(p, numbers.Real) or not 1 <= float(p) < 2:
        raise ValueError(f"p must be at least 1 and below 2, but is {p!r}. For p = 2, use an SVD.")


def check_choice(name: str, value: str, choices: Collection[str]) -> None:
    """Refuses a `value` that is not among `choices`."""
    if value not in choices:
        raise ValueError(f"Unknown {name} {value!r}: use one of {', '.join(map(repr, choices))}.")


def check_key(key: Any) -> None:
    """Refuses what is plainly not a JAX random key, such as a seed."""
    import jax

    dtype = getattr(key, "dtype", None)
    is_typed = dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)
    if not (is_typed or (dtype == "uint32" and key.ndim == 1)):
        raise TypeError(
            f"key must be a JAX random key, not {type(key).__name__}: pass jax.random.key(seed)."
        )


def check_rank(rank: Any, *, size: int, shape: tuple[int, ...] | None = None) -> int:
    """Returns `rank` as an integer, if it is at most the sketch's `size` and `min(shape)`."""
    rank = check_count("rank", rank)
    if rank > size:
        raise ValueError(
            f"rank {rank} is above the sketch's size {size}: lower the rank, or use a larger "
            "sketch (twice the rank is a good size)."
        )
    if shape is not None and rank > min(shape):
        raise ValueError(
            f"rank {rank} is above what a {shape[0]} x {shape[1]} matrix can have: "
            f"use a rank of at most {min(shape)}."
        )
    return rank
