import math

import numpy as np
import pytest
from scipy.special import eval_genlaguerre

from shapedecon.algebra.basis import sample_basis
from shapedecon.algebra.model import Shapelet
from shapedecon.algebra.operators import variations
from tests.algebra.helpers import evaluate, lopsided

X, Y = np.meshgrid(*[np.linspace(-25, 25, 101)] * 2)


@pytest.fixture(params=range(4))
def model(request):
    rng = np.random.default_rng(request.param)
    return lopsided(rng, int(rng.integers(2, 8)), rng.uniform(1.5, 2.8))


def test_the_basis_is_orthonormal_to_order_80():
    basis = sample_basis(80, np.linspace(-40, 40, 1601), 2.0)
    assert basis @ basis.T * 0.05 == pytest.approx(np.eye(81), abs=1e-12)


def test_drawing_puts_x_along_columns(model):
    y, x = np.indices((31, 40))
    assert model.draw((31, 40), (17.3, 12.1)) == pytest.approx(evaluate(model, x - 17.3, y - 12.1), abs=1e-14)


def test_moments_equal_the_integrals(model):
    light = evaluate(model, X, Y) * 0.25
    x, y = (light * X).sum(), (light * Y).sum()
    assert light.sum() == pytest.approx(model.flux, rel=1e-9)
    assert model.centroid == pytest.approx((x, y), abs=1e-8)
    second = [(light * a * b).sum() for a, b in [(X - x, X - x), (X - x, Y - y), (Y - y, Y - y)]]
    assert model.quadrupoles == pytest.approx(second, abs=1e-7)


@pytest.mark.parametrize(("n", "m"), [(0, 0), (2, 0), (3, 1), (4, 2), (7, 5), (12, 4)])
def test_polar_modes_equal_the_laguerre_formula(n, m):
    r, q, value = np.hypot(X, Y) / 2, (n - m) // 2, 0.3 + 0.7j * (m > 0)
    norm = (-1) ** q * math.sqrt(math.factorial(q) / math.factorial(q + m) / math.pi) / 2
    mode = norm * r**m * eval_genlaguerre(q, m, r * r) * np.exp(-r * r / 2 - 1j * m * np.arctan2(Y, X))
    expected = (value * mode).real * (2 if m else 1)
    assert Shapelet.from_polar({(n, m): value}, 2.0).evaluate(X, Y) == pytest.approx(expected, abs=1e-13)


def test_rotation(model):
    cos, sin = math.cos(0.7), math.sin(0.7)
    expected = evaluate(model, cos * X + sin * Y, cos * Y - sin * X)
    assert model.rotated(0.7).evaluate(X, Y) == pytest.approx(expected, abs=1e-13)


def test_translation(model):
    moved = model.translated(0.9, -0.4, order=24)
    assert moved.evaluate(X, Y) == pytest.approx(evaluate(model, X - 0.9, Y + 0.4), abs=1e-10)


def test_a_mirrored_sheared_and_enlarged_model(model):
    matrix = np.array([[-1.3, 0.2], [0.1, 1.2]])
    x, y = np.tensordot(np.linalg.inv(matrix), [X, Y], axes=1)
    expected = evaluate(model, x, y) / abs(np.linalg.det(matrix))
    assert model.transformed(matrix, order=26).evaluate(X, Y) == pytest.approx(expected, abs=1e-9)


def test_variations_equal_finite_differences(model):
    s = model.scale
    changes = [
        lambda t: evaluate(model, X - t * s, Y),
        lambda t: evaluate(model, X, Y - t * s),
        lambda t: evaluate(Shapelet(model.coeffs, s * math.exp(t)), X, Y),
        lambda t: evaluate(model, X - t * X, Y + t * Y),
        lambda t: evaluate(model, X - t * Y, Y - t * X),
    ]
    for row, change in zip(variations(model.coeffs, model.order, model.order + 2), changes, strict=True):
        expected = (change(1e-5) - change(-1e-5)) / 2e-5
        assert Shapelet(row, s).evaluate(X, Y) == pytest.approx(expected, abs=1e-8)


def test_the_sheared_ring_has_the_shear_as_half_its_distortion():
    ring = Shapelet.from_polar({(0, 0): 1, (2, 0): 1}, 2.0).sheared(0.1, -0.03)
    assert ring.order == 4
    assert ring.shear_estimate == pytest.approx((0.1, -0.03), abs=1e-14)


@pytest.mark.parametrize(("coeffs", "scale"), [([1, 2], 1), ([], 1), ([1], 0), ([1], np.nan), ([[1]], 1)])
def test_impossible_models_are_refused(coeffs, scale):
    with pytest.raises(ValueError, match=r"coefficients|scale"):
        Shapelet(coeffs, scale)
