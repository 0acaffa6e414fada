"""How a function hands a Dask array to `lsketch.distributed`, a layer above its own."""

import functools
import importlib
import inspect
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable)

_ON_DASK: dict[Callable, Callable] = {}


def is_dask(a: Any) -> bool:
    """Whether `a` is a Dask array. If Dask was never imported, it cannot be one."""
    return isinstance(a, getattr(sys.modules.get("dask.array"), "Array", ()))


def takes_dask(name: str) -> Callable[[Function], Function]:
    """Sends a call to the twin from `on_dask`, if the argument `name` is a Dask array."""

    def decorate(function: Function) -> Function:
        place = list(inspect.signature(function).parameters).index(name)

        @functools.wraps(function)
        def choose(*arguments: Any, **options: Any) -> Any:
            a = arguments[place] if place < len(arguments) else options.get(name)
            if not is_dask(a):
                return function(*arguments, **options)
            importlib.import_module("lsketch.distributed")  # registers the twins
            return _ON_DASK[choose](*arguments, **options)

        return cast(Function, choose)

    return decorate


def on_dask(function: Callable) -> Callable[[Function], Function]:
    """Names the decorated function as the twin of one that `takes_dask`."""

    def register(twin: Function) -> Function:
        _ON_DASK[function] = twin
        return twin

    return register
