"""A second call with the same shapes traces nothing, whatever the values."""

import jax
import pytest
import scipy.sparse

import lsketch
from tests.reference import normal

CALLS = {
    "product": lambda key, s, a: s @ a,
    "low_rank": lambda key, s, a: lsketch.low_rank(s, a, rank=2, power_iterations=2),
    "jax_array": lambda key, s, a: lsketch.low_rank(s, jax.device_put(a), rank=2),
    "sparse": lambda key, s, a: lsketch.low_rank(s, scipy.sparse.csr_array(a * (a > 0)), rank=2),
    "two_sided": lambda key, s, a: lsketch.low_rank_two_sided(
        lsketch.sketches.two_sided_sketch(key, s, lsketch.count_sketch(key, 4, 6)), a, rank=2
    ),
    "guard": lambda key, s, a: lsketch.approx_check(key, lsketch.low_rank, s, a, rank=2),
    "regress": lambda key, s, a: lsketch.regress(s, a, a[:, 0]),
    "least_squares": lambda key, s, a: lsketch.least_squares(s, a, a[:, 0]),
    "ihs": lambda key, s, a: lsketch.ihs(
        key, s, a, a[:, 0], constraint=lsketch.l1_ball(a[0, 0] ** 2)
    ),
    "kmeans": lambda key, s, a: lsketch.kmeans(key, s, a, clusters=2),
    "stream": lambda key, s, a: lsketch.frequent_directions(a, size=3),
    "columns": lambda key, s, a: lsketch.select_columns(key, a, count=2),
    "learn": lambda key, s, a: lsketch.learn_low_rank(key, [a, a**2], rank=2, size=4, sweeps=2),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_nothing_is_traced_twice(name):
    def call(seed):
        key = jax.random.key(seed)
        CALLS[name](key, lsketch.count_sketch(key, 16, 40), normal(seed, 40, 6))

    call(0)
    events = []
    listener = lambda event, *_, **about: events.append((event, about))  # noqa: E731
    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        call(1)
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)
    assert events == []
