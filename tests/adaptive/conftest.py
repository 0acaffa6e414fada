import pytest

from lsketch.adaptive import plan


@pytest.fixture(params=["gram", "previous", "sketch"])
def route(request, monkeypatch):
    """Sends the tests' small matrices down each route that large ones take."""
    monkeypatch.setattr(plan, "_CALLS_COST", 1e18 if request.param == "gram" else -1e18)
    monkeypatch.setattr(plan, "_LEAST_ENTRIES", 0 if request.param == "sketch" else 1e18)
    monkeypatch.setattr(plan, "_LEAST_ROWS_PER_BUCKET", 0)
    return request.param
