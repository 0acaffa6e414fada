"""Sending the tests' small matrices down the routes of large ones, and seeing that they go."""

import contextlib
import functools

import numpy as np
import pytest
import scipy.sparse

from lsketch.adaptive import chains, host_routes, plan, step
from lsketch.decomposition import numpy_svd, routes
from lsketch.operators.dense import Dense
from lsketch.operators.fused import OnKernels


def record_calls(monkeypatch, owner, name):
    """A list that gains the positional arguments of each call of `owner.name`."""
    calls, function = [], getattr(owner, name)

    @functools.wraps(function)
    def recorded(*arguments, **options):
        calls.append(arguments)
        return function(*arguments, **options)

    monkeypatch.setattr(owner, name, recorded)
    return calls


@contextlib.contextmanager
def each_by(route):
    """Makes `low_rank_each` take a route, and fails if no matrix of the block has taken it.

    "gram" solves by the Gram matrix, "previous" iterates from an earlier matrix's vectors, and
    "sketch" iterates from a learned sketch. Only a dense, real matrix after the first is sketched.
    """
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(chains, "make_plan", functools.partial(_make_plan, route))
        steps = {
            "gram": [(host_routes, "gram_svd")],
            "previous": [(step, "solve")],
            "sketch": [(Dense, "sketched_by"), (OnKernels, "sketched_by")],
        }
        calls = [record_calls(patch, *place) for place in steps[route]]
        yield
        assert any(calls), f"No matrix took the route {route!r}."


def _make_plan(forced, *arguments, route, **options):
    return plan.make_plan(*arguments, route=route or forced, **options)


@contextlib.contextmanager
def svd_by(route):
    """Makes `svd` go by "lapack", "gram" or "lanczos", and fails if no matrix has gone that way."""
    with pytest.MonkeyPatch.context() as patch:
        by_route = functools.partial(routes.top_triplets, route=route)
        patch.setattr(numpy_svd, "top_triplets", by_route)
        calls = record_calls(patch, routes, f"_by_{route}")
        yield
        assert calls, f"No matrix took the route {route!r}."


def on_routes(*names):
    """Limits a test that uses the fixture `route` to some of the routes."""
    return pytest.mark.parametrize("route", names, indirect=True)


_FORMS = {"rows": np.asarray, "columns": np.asfortranarray, "sparse": scipy.sparse.csr_array}
# Gives a test each `route` with each `form` of matrix that can take that route.
ROUTES_AND_FORMS = pytest.mark.parametrize(
    ("route", "form"),
    [
        pytest.param(route, form, id=f"{route}-{name}")
        for route in ("gram", "previous", "sketch")
        for name, form in _FORMS.items()
        if (route, name) != ("sketch", "sparse")
    ],
    indirect=["route"],
)
