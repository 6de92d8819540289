"""The kernels in lanes against numpy, at sizes that leave every kind of ragged edge."""

import numpy as np
import pytest

from shapedecon.jit import kernel
from shapedecon.jit.elementary import cos_and_sin, exp
from shapedecon.jit.lanes import LANES, load, store
from shapedecon.jit.matrices import combine, dot, multiply, overlaps, product, transposed

SHAPES = [(1, 1, 1), (3, 0, 5), (9, 8, 16), (5, 33, 17), (26, 7, 25)]


@kernel
def products(left, right, framed):
    """The inside of `framed` loses the product."""
    multiply(framed[1:-1, 1:-1], left, right, True, -1.0, False)
    vector = left[0]
    return (
        product(transposed(left).T, right),
        combine(vector, right),
        overlaps(left, vector),
        dot(vector, vector),
    )


@kernel
def elementary(values):
    results = np.empty((3, values.size))
    for i in range(0, values.size, LANES):
        cos, sin = cos_and_sin(load(values, i))
        store(results, (0, i), exp(load(values, i)))
        store(results, (1, i), cos)
        store(results, (2, i), sin)
    return results


@pytest.mark.parametrize(("height", "depth", "width"), SHAPES)
def test_products_equal_numpys_and_write_nothing_else(height, depth, width):
    rng = np.random.default_rng(0)
    left, right = rng.normal(size=(height, depth)), rng.normal(size=(depth, width))
    framed = np.ones((height + 2, width + 2))
    expected = left @ right, left[0] @ right, left @ left[0], left[0] @ left[0]
    for found, wanted in zip(products(left, right, framed), expected, strict=True):
        assert found == pytest.approx(wanted, abs=1e-13)
    assert framed == pytest.approx(1 - np.pad(left @ right, 1), abs=1e-13)


def test_elementary_functions_equal_numpys():
    values = np.linspace(-300, 30, 1001)
    exponentials, *waves = elementary(values)
    np.testing.assert_allclose(exponentials, np.exp(values), rtol=2e-14)
    np.testing.assert_allclose(waves, [np.cos(values), np.sin(values)], rtol=0, atol=1e-13)
