import galsim
import numpy as np
import pytest
from scipy.signal import fftconvolve

from shapedecon.algebra.convolution import convolution_tensor
from shapedecon.algebra.polar import polar_index
from tests.algebra.helpers import evaluate, hermite_function, lopsided


def as_galsim(model):
    """GalSim's modes are Bernstein and Jarvis's: another norm, and the other sense of rotation."""
    vector = []
    for n in range(model.order + 1):
        for m in range(n, -1, -2):
            value = model.polar[polar_index(n, m)].conjugate()
            vector += [value.real, value.imag] if m else [value.real]
    return galsim.Shapelet(model.scale, model.order, 2 * np.sqrt(np.pi) * model.scale * np.array(vector))


@pytest.mark.parametrize("seed", range(5))
def test_convolution_equals_the_integral(seed):
    rng = np.random.default_rng(seed)
    galaxy = lopsided(rng, int(rng.integers(1, 7)), rng.uniform(1.5, 3), 0.3)
    psf = lopsided(rng, int(rng.integers(1, 9)), rng.uniform(1.5, 3), 0.3)
    x, y = np.meshgrid(*[np.linspace(-32, 32, 257)] * 2, sparse=True)
    integral = fftconvolve(evaluate(galaxy, x, y), evaluate(psf, x, y), mode="same") * 0.25**2
    assert np.abs(galaxy.convolve(psf).evaluate(x, y) - integral).max() < 1e-10 * integral.max()


@pytest.mark.parametrize("seed", range(3))
def test_convolution_equals_galsim(seed):
    rng = np.random.default_rng(seed)
    galaxy, psf = lopsided(rng, 4, 2.6, 0.3), lopsided(rng, 6, 1.9, 0.3)
    exact = galsim.GSParams(folding_threshold=1e-10, maxk_threshold=1e-10, minimum_fft_size=256)
    theirs = galsim.Convolve(as_galsim(galaxy), as_galsim(psf), gsparams=exact).drawImage(
        nx=121, ny=121, scale=0.5, method="sb", dtype=float
    )
    ours = galaxy.convolve(psf).evaluate(*np.meshgrid(*[np.linspace(-30, 30, 121)] * 2))
    assert np.abs(ours - theirs.array).max() < 1e-6 * ours.max()


@pytest.mark.parametrize(("m", "k"), [(40, 0), (20, 20), (40, 40), (33, 7)])
@pytest.mark.parametrize("gamma", [2.5, 3.1])
def test_one_dimension_is_accurate_at_high_order(m, k, gamma):
    x = np.linspace(-60, 60, 2401)
    convolved = np.convolve(hermite_function(m, x, 2.0), hermite_function(k, x, 1.5), mode="same") * 0.05
    expected = [hermite_function(n, x, gamma) @ convolved * 0.05 for n in range(m + k + 1)]
    assert convolution_tensor(m + k, m, k, gamma, 2.0, 1.5)[:, m, k] == pytest.approx(expected, abs=1e-11)


def test_the_series_ends_at_the_sum_of_orders_only_at_the_natural_scale():
    natural = convolution_tensor(12, 4, 2, 2.5, 2.0, 1.5)[:, 4, 2]
    assert abs(natural[6]) > 0.1
    assert np.abs(natural[7:]).max() < 1e-14
    assert abs(convolution_tensor(12, 4, 2, 2.2, 2.0, 1.5)[8, 4, 2]) > 0.01
