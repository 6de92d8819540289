"""Finite shapelet galaxies, convolved in pixel space, come back as they went in."""

import galsim
import numpy as np
import pytest

from shapedecon import Shapelet, Warn, deconvolve
from tests.algebra.helpers import lopsided
from tests.measurement.helpers import MOFFAT, PSF, convolved_in_pixels, draw, settings


def bright_galaxies(order, count, seed, noise):
    rng = np.random.default_rng(seed)
    galaxies = [lopsided(rng, order, rng.uniform(1.6, 3.5), 0.08) for _ in range(count)]
    centres = rng.uniform(21.5, 25.5, (count, 2))
    stamps = np.array([convolved_in_pixels(g, PSF, c) for g, c in zip(galaxies, centres, strict=True)])
    return galaxies, centres, stamps + noise * rng.normal(size=stamps.shape)


@pytest.mark.parametrize("inverse", ["weighted", "plain"])
def test_bright_lopsided_galaxies_return_shear_scale_and_centre(inverse):
    galaxies, centres, stamps = bright_galaxies(4, 30, 1, 2e-7)
    rows = deconvolve(stamps, PSF, order=4, noise=2e-7, config=settings(fit__pseudo_inverse=inverse))
    assert not rows["FLAGS"].any()
    assert np.c_[rows["G1"], rows["G2"]] == pytest.approx(
        np.array([g.shear_estimate for g in galaxies]), abs=1e-3
    )
    assert rows["ALPHA"] == pytest.approx([g.scale for g in galaxies], rel=0.01)
    assert np.c_[rows["X"], rows["Y"]] == pytest.approx(centres, abs=0.02)
    assert rows["FLUX"] == pytest.approx(1, abs=1e-3)
    assert rows["CHI2"] == pytest.approx(1, abs=0.12)
    assert rows["GAMMA"] == pytest.approx(np.hypot(rows["ALPHA"], PSF.scale))
    assert np.median(rows["NMAX_H"]) == 8


@pytest.mark.parametrize("alpha", [1.5, 2.2, 3.0, 4.0])
@pytest.mark.parametrize("psf", [PSF, PSF.draw((41, 41))], ids=["model", "image"])
def test_the_sheared_ring(alpha, psf):
    galaxy = Shapelet.from_polar({(0, 0): 1, (2, 0): 1}, alpha).sheared(0.1, -0.04).normalised()
    stamp = convolved_in_pixels(galaxy, PSF, (33.3, 30.6), (64, 64))
    row = deconvolve(stamp, psf, order=4, noise=1e-7)[0]
    assert (row["G1"], row["G2"]) == pytest.approx((0.1, -0.04), abs=1e-3)
    assert row["ALPHA"] == pytest.approx(alpha, rel=0.01)


@pytest.mark.parametrize("true_order", [2, 4, 6])
@pytest.mark.parametrize("guess", [2, 8])
def test_the_significance_check_finds_the_true_order(true_order, guess):
    _, _, stamps = bright_galaxies(true_order, 25, true_order, 2e-5)
    rows = deconvolve(stamps, PSF, order=guess, noise=2e-5)
    assert np.sum(rows["NMAX_SIG"] == min(true_order, guess + 2)) >= 23


def test_the_decomposition_rises_only_while_chi2_demands_it():
    _, _, stamps = bright_galaxies(8, 5, 3, 1e-6)
    too_low = deconvolve(stamps, PSF, order=2, noise=1e-6)
    assert (too_low["NMAX_H"] > 6).all()
    assert (too_low["WARNINGS"] & Warn.POOR_FIT).all()
    assert (deconvolve(stamps, PSF, order=2, noise=1e-2)["NMAX_H"] == 6).all()


@pytest.mark.parametrize("criterion", ["deconvolved", "convolved"])
def test_the_scale_keeps_to_its_bounds(criterion):
    stamp = convolved_in_pixels(Shapelet([1.0], 4.0).normalised(), PSF, (24, 23))
    config = settings(scale__criterion=criterion, scale__alpha_max=2.0)
    large, star = deconvolve([stamp, PSF.draw((48, 48))], PSF, order=2, noise=1e-6, config=config)
    assert 1.94 < large["ALPHA"] <= 2.0
    assert large["WARNINGS"] & Warn.SCALE_AT_MAX
    assert PSF.scale < star["GAMMA"] < 1.1 * PSF.scale


@pytest.mark.parametrize(
    ("method", "n_f", "n_h"),
    [("full", 2, 6), ("signific", 2, 4), ("same", 4, 4), ("constscale", 4, 4), ("nmax2", 2, 2)],
)
def test_each_method_follows_the_papers_table(method, n_f, n_h):
    _, _, stamps = bright_galaxies(2, 1, 5, 1e-3)
    row = deconvolve(stamps, PSF, order=2, noise=1e-3, config=settings(method=method))[0]
    assert (row["NMAX_F"], row["NMAX_H"]) == (n_f, n_h)
    natural = np.sqrt(row["GAMMA"] ** 2 - PSF.scale**2)
    assert row["ALPHA"] == pytest.approx(row["GAMMA"] if method == "constscale" else natural)


def test_faint_galaxies_stay_usable():
    """Many have their least chi-squared at a wide scale with a negative size."""
    image = convolved_in_pixels(Shapelet([1.0], 2.0).normalised(), PSF, (23.2, 24.4))
    stamps = 9 * image / np.linalg.norm(image) + np.random.default_rng(8).normal(size=(500, 48, 48))
    rows = deconvolve(stamps, PSF, order=2, noise=1)
    assert np.mean(rows["FLAGS"] == 0) > 0.95
    assert np.mean(rows["WARNINGS"] & Warn.SCALE_MATCHED > 0) > 0.1


@pytest.mark.parametrize("true_order", [2, 4])
def test_weights_and_a_masked_column_leave_the_significance_right(true_order):
    rng = np.random.default_rng(9)
    _, _, stamps = bright_galaxies(true_order, 60, 10, 0.0)
    weights = rng.uniform(0.6, 1.4, stamps.shape) / 5e-5**2
    stamps += rng.normal(size=stamps.shape) / np.sqrt(weights)
    weights[:, :, 24] = 0
    assert np.sum(deconvolve(stamps, PSF, order=4, weights=weights)["NMAX_SIG"] == true_order) >= 57


def test_too_low_an_order_does_not_pull_the_centre_off_a_symmetric_galaxy():
    image = draw(galsim.Convolve(galsim.DeVaucouleurs(half_light_radius=3).shear(g1=0.4), MOFFAT))
    stamps = 60 * image / np.linalg.norm(image) + np.random.default_rng(11).normal(size=(100, 48, 48))
    rows = deconvolve(stamps, draw(MOFFAT), order=2, noise=1)
    assert np.hypot(rows["X"] - 23.5, rows["Y"] - 23.5).max() < 0.5
