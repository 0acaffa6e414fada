import numpy as np
import pytest

from lsketch.operators import thin_product as module
from tests.reference import normal


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(1003, 1301), (29, 40_001), (12, 90_000)])
@pytest.mark.parametrize("width", [2, 16, 37])
def test_strips_and_tiles_give_the_plain_product(order, dtype, shape, width, monkeypatch):
    monkeypatch.setattr(module, "_skips_the_copy", lambda: True)  # as on AVX-512
    a = np.asarray(normal(0, shape[0] + 2, shape[1] + 2), dtype, order)[1:-1, 1:-1]
    x = normal(1, width, shape[1], dtype=dtype).T
    product = module.thin_product(a, x)
    assert product.dtype == dtype
    np.testing.assert_allclose(product, a.astype(float) @ x, atol=2e4 * np.finfo(dtype).eps)
