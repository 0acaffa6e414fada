"""The products that leave XLA, at sizes that take several threads."""

import jax
import numpy as np
import pytest
import scipy.sparse

from lsketch.sketches import sparse_jl_sketch

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("nonzeros", [1, 3])
def test_large_products_match_the_dense_one(key, nonzeros):
    a = RNG.standard_normal((70_001, 64), np.float32)
    sketch = sparse_jl_sketch(key, 50, len(a), nonzeros=nonzeros)
    matrix = np.asarray(sketch.to_dense(), float)
    thinned = a * (RNG.random(a.shape) < 0.3) * (RNG.random((len(a), 1)) < 0.9)
    for given, same in [(a, a), (jax.device_put(a), a), (scipy.sparse.csr_array(thinned), thinned)]:
        product = sketch @ given
        assert isinstance(product, jax.Array)
        np.testing.assert_allclose(product, matrix @ same, atol=2e-3)
    np.testing.assert_allclose(jax.jit(lambda s: s @ a)(sketch), matrix @ a, atol=2e-3)
    with pytest.raises(ValueError, match="70001 rows"):
        sketch @ a[1:]


@pytest.mark.parametrize("row", [None, 0, 4])
def test_empty_rows_at_either_end(key, row):
    a = np.zeros((5, 3), np.float32)
    if row is not None:
        a[row] = 1
    sketch = sparse_jl_sketch(key, 4, 5, nonzeros=2)
    np.testing.assert_allclose(sketch @ scipy.sparse.csr_array(a), sketch.to_dense() @ a)
