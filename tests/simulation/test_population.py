import galsim
import numpy as np
import pytest

from shapedecon.simulation import mixtures
from shapedecon.simulation.population import Population


def test_the_drawing_recurrence_equals_the_gaussians_it_stands_for():
    rng = np.random.default_rng(1)
    shapes = rng.uniform(0, 0.8, (20, 3)) * np.exp(2j * np.pi * rng.random((20, 3)))
    covariances = rng.uniform(0.3, 40, (20, 3, 1)) * mixtures.shape_covariance(shapes)
    fluxes, centres = rng.random((20, 3)), rng.uniform(-3, 35, (20, 2))
    drawn = mixtures.draw_mixtures(fluxes, covariances, centres, 32)

    y, x = np.mgrid[:32, :32]
    dx, dy = x - centres[:, 0, None, None, None], y - centres[:, 1, None, None, None]
    xx, xy, yy = np.moveaxis(covariances, -1, 0)[..., None, None]
    determinant = xx * yy - xy**2
    exponent = -0.5 * (yy * dx**2 - 2 * xy * dx * dy + xx * dy**2) / determinant
    expected = (fluxes[..., None, None] * np.exp(exponent) / (2 * np.pi * np.sqrt(determinant))).sum(axis=1)
    np.testing.assert_allclose(drawn, expected, atol=1e-10)


@pytest.mark.parametrize("index", [0.5, 1.0, 2.5, 4.0])
def test_a_mixture_looks_like_galsims_sersic_profile(index):
    population = Population(1)
    truth = population.truth.copy()
    truth["SERSIC"], truth["RADIUS"], truth["FLUX"] = index, 3.0, 1.0
    truth["E1"] = truth["E2"] = truth["G1"] = truth["G2"] = 0
    truth["X"] = truth["Y"] = 23.5
    psf = galsim.InterpolatedImage(galsim.Image(population.psf_images().pixels[0], scale=1))
    profile = galsim.Convolve(galsim.Sersic(index, half_light_radius=3.0), psf)
    expected = profile.drawImage(nx=48, ny=48, scale=1, method="no_pixel").array
    assert np.abs(population.draw(truth)[0] - expected).max() < 0.04 * expected.max()


def test_galaxies_have_the_shape_shear_and_psf_that_the_truth_states():
    population = Population(6, shear=(0.1, -0.2), psf_count=3, seed=4)
    psfs = population.psf_images().pixels
    for row, image in zip(population.truth, population.draw(population.truth), strict=True):
        fractions = mixtures.sersic_fractions(row["SERSIC"])
        parts = zip(mixtures.SERSIC_SIGMAS * row["RADIUS"], fractions * row["FLUX"], strict=True)
        galaxy = galsim.Add([galsim.Gaussian(sigma=sigma, flux=flux) for sigma, flux in parts if flux])
        galaxy = galaxy.shear(g1=row["E1"], g2=row["E2"]).shear(g1=row["G1"], g2=row["G2"])
        psf = galsim.InterpolatedImage(galsim.Image(psfs[row["PSF_ID"]], scale=1), x_interpolant="lanczos15")
        expected = galsim.Convolve(galaxy, psf).drawImage(
            nx=48, ny=48, scale=1, method="no_pixel", offset=(row["X"] - 23.5, row["Y"] - 23.5)
        )
        assert np.abs(image - expected.array).max() < 2e-4 * image.max()


def test_twins_cancel_and_the_noise_is_as_stated_and_repeatable():
    population = Population(1001, noise=3.0, seed=2)
    truth = population.truth
    assert truth["E1"][:1000].sum() == pytest.approx(0, abs=1e-12)
    assert truth["E1"].std() == pytest.approx(0.245, abs=0.02)
    pixels = np.concatenate([batch.pixels.values for batch in population.batches()])
    assert (pixels - population.draw(truth).ravel()).std() == pytest.approx(3.0, rel=3e-3)
    first = next(Population(1001, noise=3.0, seed=2).batches()).pixels.values
    np.testing.assert_array_equal(first, pixels[: first.size])
    assert not np.array_equal(first, next(Population(1001, noise=3.0, seed=3).batches()).pixels.values)
