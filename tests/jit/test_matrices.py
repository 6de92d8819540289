"""The kernels in lanes against numpy, at sizes that leave every kind of ragged edge."""

import numpy as np
import pytest

from shapedecon.jit import kernel
from shapedecon.jit.elementary import cos_and_sin, exp
from shapedecon.jit.lanes import LANES, load, load_backwards, store
from shapedecon.jit.matrices import (
    combine,
    dot,
    multiply,
    overlaps,
    product,
    set_overlaps,
    sum_of,
    transposed,
)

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
        sum_of(left),
    )


@kernel
def grams(rows, singles, picks):
    """Each is added to, or laid over, a matrix of ones."""
    side = len(rows)
    double, single, picked = np.ones((side, side)), np.ones((side, side), np.float32), np.ones((side, side))
    multiply(double, rows, transposed(rows), True, 1.0, True)
    multiply(single, singles.T, singles, True, 1.0, True)
    set_overlaps(picked, rows, picks)
    return double, single, picked


@kernel
def backwards(values, start):
    lanes = np.empty(LANES)
    store(lanes, 0, load_backwards(values, start))
    return lanes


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
    expected = left @ right, left[0] @ right, left @ left[0], left[0] @ left[0], left.sum()
    for found, wanted in zip(products(left, right, framed), expected, strict=True):
        assert found == pytest.approx(wanted, abs=1e-13)
    assert framed == pytest.approx(1 - np.pad(left @ right, 1), abs=1e-13)


@pytest.mark.parametrize("side", [1, 7, 8, 13, 24, 41, 72])
def test_upper_triangles_equal_numpys_in_both_precisions(side):
    rows, picks = np.random.default_rng(1).normal(size=(side, 19)), np.arange(0, side, 2)
    double, single, picked = grams(rows, np.ascontiguousarray(rows.T, np.float32), picks)
    assert np.triu(double) == pytest.approx(np.triu(1 + rows @ rows.T), abs=1e-13)
    assert np.triu(single) == pytest.approx(np.triu(1 + rows @ rows.T), abs=2e-5)
    expected = np.ones((side, side))
    expected[np.ix_(picks, picks)] = rows[picks] @ rows[picks].T
    assert np.triu(picked) == pytest.approx(np.triu(expected), abs=1e-13)


def test_reading_backwards_stops_at_the_start_of_the_row():
    values = np.arange(1.0, 21.0)[5:]
    assert backwards(values, 9).tolist() == [15, 14, 13, 12, 11, 10, 9, 8]
    assert backwards(values, 2).tolist() == [8, 7, 6, 0, 0, 0, 0, 0]


def test_elementary_functions_equal_numpys():
    values = np.linspace(-300, 30, 1001)
    exponentials, *waves = elementary(values)
    np.testing.assert_allclose(exponentials, np.exp(values), rtol=2e-14)
    np.testing.assert_allclose(waves, [np.cos(values), np.sin(values)], rtol=0, atol=1e-13)
