import pytest

from lsketch.decomposition import routes


@pytest.fixture
def only_lanczos(monkeypatch):
    """Matrices of the tests' size would go through their Gram matrices."""
    monkeypatch.setattr(routes, "_suits_gram", lambda *_: False)


@pytest.fixture(params=["gram", "lanczos"])
def route(request, monkeypatch):
    monkeypatch.setattr(routes, "_suits_gram", lambda *_: request.param == "gram")
