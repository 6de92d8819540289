"""The elliptical model against GalSim's galaxies."""

import galsim
import numpy as np
import pytest

from shapedecon import ModelFlag, deconvolve, galaxy_from_row
from shapedecon.measurement.model.prior import Prior, prior_records
from tests.measurement.helpers import MOFFAT, batch, correlated_noise, draw, measure, psf_images, settings

ALONE = settings(deconvolution__enabled=False, calibration__enabled=False)
PSF = draw(MOFFAT)
FLUX, RADIUS, G = 1000.0, 3.0, 0.4 - 0.25j


def sersic(index=1.5):
    return galsim.Sersic(index, half_light_radius=RADIUS, flux=FLUX).shear(g1=G.real, g2=G.imag)


def observed(galaxy, offset=(0.3, -0.4)):
    return draw(galsim.Convolve(galaxy, MOFFAT), offset)


def fit(stamps, **options):
    return deconvolve(stamps, PSF, order=2, config=ALONE, **options)


def image_error(row, galaxy, offset=(0.3, -0.4)):
    truth = draw(galsim.Convolve(galaxy, galsim.Gaussian(sigma=1)), offset, scale=1, method="no_pixel")
    return np.linalg.norm(galaxy_from_row(row).draw((48, 48), blur=1.0) - truth) / np.linalg.norm(truth)


def assert_true(row):
    assert row["MODEL_FLAGS"] == 0
    assert (row["MODEL_FLUX"], row["MODEL_RADIUS"]) == pytest.approx((FLUX, RADIUS), rel=0.015)
    assert complex(row["MODEL_G1"], row["MODEL_G2"]) == pytest.approx(G, abs=0.003)


@pytest.mark.parametrize(("index", "noise"), [(0.7, 0.1), (1.5, 1e-9), (4.0, 0.03)])
def test_sersic_galaxies_are_recovered(index, noise):
    (row,) = fit(observed(sersic(index)), noise=noise)
    assert_true(row)
    assert row["MODEL_INDEX"] == pytest.approx(index, rel=0.03)
    assert (row["MODEL_X"], row["MODEL_Y"]) == pytest.approx((23.8, 23.1), abs=0.01)
    assert image_error(row, sersic(index)) < 0.005


def test_light_that_is_masked_or_beyond_the_edge_is_restored():
    stamp, weights = observed(sersic(), (-17, 3)), np.full((48, 48), 400.0)
    stamp[27:33, 7:14], weights[27:33, 7:14] = 1e6, 0
    weights[:20] *= 0.1
    (row,) = fit(stamp, weights=weights, x=6.5, y=26.5)
    assert_true(row)
    assert image_error(row, sersic(), (-17, 3)) < 0.01


def test_the_shape_is_on_the_sky_and_the_image_in_the_pixels():
    jacobian = np.array([[-0.5, 0.9], [1.0, 0.2]])
    in_pixels = sersic().transform(*np.linalg.inv(jacobian).ravel())
    stamps = batch(observed(in_pixels)[None], noise=0.05, jacobian=0.26 * jacobian[None])
    fine = psf_images(
        [draw(MOFFAT, side=96, scale=0.5, method="no_pixel")], [0], sampling=0.5, includes_pixel=False
    )
    (row,) = measure(stamps, fine, ALONE, priors=prior_records([Prior()]))
    assert_true(row)
    assert image_error(row, in_pixels) < 0.005


@pytest.mark.parametrize("noise", ["white", "uneven", "correlated", "correlated and masked"])
def test_errors_are_the_scatter(noise):
    rng, shape, rms = np.random.default_rng(5), (900, 48, 48), 1.5
    draws, correlation = (
        correlated_noise(rng, shape) if "correlated" in noise else (rng.normal(size=shape), None)
    )
    weights = np.where(np.arange(48) % 8 < 4, 3.0, 0.3) if noise == "uneven" else np.ones(48)
    stamps = observed(sersic()) + rms * draws / np.sqrt(weights)
    weights[22:25] *= "masked" not in noise
    priors = prior_records([Prior(1.5, 0.02, (1.0, 1e-9, 1e-9, 1e-9, 1e-9))])
    psfs = psf_images([PSF], np.zeros(len(stamps), int))
    rows = measure(batch(stamps, weights / rms**2), psfs, ALONE, correlation, priors=priors)
    assert not rows["MODEL_FLAGS"].any() and rows["MODEL_CHI2"].mean() == pytest.approx(1, abs=0.02)
    for name, truth in (("FLUX", FLUX), ("RADIUS", RADIUS), ("G1", G.real), ("G2", G.imag)):
        pulls = (rows[f"MODEL_{name}"] - truth) / rows[f"MODEL_{name}_ERR"]
        assert pulls.std() == pytest.approx(1, abs=0.13) and abs(pulls.mean()) < 0.5, name


def test_a_mask_far_out_hardly_moves_a_faint_galaxy():
    """The noise of a smooth fill once passed for wings."""
    small = galsim.Exponential(half_light_radius=1.5, flux=110)
    stamps = observed(small) + np.random.default_rng(6).normal(size=(100, 48, 48))
    whole, cut = fit(stamps, noise=1), fit(stamps, weights=np.hypot(*np.indices((48, 48)) - 23.5) < 10)
    for name in ("MODEL_FLUX", "MODEL_G1"):
        assert np.sqrt(np.mean(((cut[name] - whole[name]) / whole[f"{name}_ERR"]) ** 2)) < 0.25


@pytest.mark.parametrize("flux", [FLUX, 20 * FLUX])
def test_taking_masked_pixels_out_equals_drawing_all_others(flux):
    """One uneven weight, in a corner of the box, makes the fit draw every pixel that holds data."""
    stamp = flux / FLUX * observed(sersic()) + np.random.default_rng(11).normal(size=(48, 48))
    even = 1.0 * (np.hypot(*np.indices((48, 48)) - 30) > 7)
    uneven = even.copy()
    uneven[10, 10] = 0.9
    taken_out, drawn = fit([stamp, stamp], weights=np.array([even, uneven]))
    for name in ("MODEL_FLUX", "MODEL_RADIUS", "MODEL_G1"):
        assert taken_out[name] == pytest.approx(drawn[name], abs=0.02 * float(drawn[f"{name}_ERR"]))
        assert taken_out[f"{name}_ERR"] == pytest.approx(drawn[f"{name}_ERR"], rel=2e-3)
    assert taken_out["MODEL_CHI2"] == pytest.approx(drawn["MODEL_CHI2"], rel=2e-3)


def test_clumps_appear_and_leave_no_negative_light():
    clumps = [galsim.Gaussian(sigma=1.2, flux=150).shift(*place) for place in ((5, 2), (-3, 4))]
    galaxy = galsim.Add(galsim.Exponential(half_light_radius=4, flux=700), *clumps)
    (row,) = fit(observed(galaxy) + np.random.default_rng(7).normal(0, 0.1, (48, 48)), noise=0.1)
    smooth = row.copy()
    smooth["MODEL_DETAIL"] = 0
    assert image_error(row, galaxy) < 0.1 and image_error(smooth, galaxy) > 0.3
    image = galaxy_from_row(row).draw((48, 48))
    assert image.min() > -0.005 * image.max() and row["MODEL_FLUX"] == pytest.approx(1000, rel=0.03)
    y, x = np.indices(image.shape) - np.array([row["MODEL_Y"], row["MODEL_X"]])[:, None, None]
    axes = row["MODEL_AXES"].reshape(2, 2)
    radii = np.linalg.norm(np.tensordot(np.linalg.inv(axes), [x, y], 1), axis=0) * np.sqrt(
        np.linalg.det(axes)
    )
    assert image[radii < row["MODEL_RADIUS"]].sum() == pytest.approx(row["MODEL_FLUX"] / 2, rel=0.04)


def test_a_star_has_its_flux_and_no_size():
    rows = fit(FLUX * PSF + np.random.default_rng(8).normal(0, 0.5, (30, 48, 48)), noise=0.5)
    assert not rows["MODEL_FLAGS"].any() and rows["MODEL_RADIUS"].max() < 0.6
    assert np.median(rows["MODEL_FLUX"]) == pytest.approx(FLUX, rel=0.02)
    assert galaxy_from_row(rows[0]).draw((48, 48)).sum() == pytest.approx(rows["MODEL_FLUX"][0], rel=0.002)


def test_bad_objects_are_flagged_and_leave_the_others_alone():
    good, noise = observed(sersic()), np.random.default_rng(9).normal(size=(48, 48))
    rows = fit([np.full((48, 48), np.nan), noise - good, noise + 50, good + noise], noise=1, x=23.5, y=23.5)
    assert rows["MODEL_FLAGS"][[0, 1, 3]].tolist() == [ModelFlag.NO_DATA, ModelFlag.NO_SOURCE, 0]
    assert rows["MODEL_FLAGS"][2] & (ModelFlag.TOO_LARGE | ModelFlag.NOT_CONVERGED)
    assert fit(good + noise, noise=1, x=23.5, y=23.5, ids=[3]).tobytes() == rows[3:].tobytes()
    with pytest.raises(ValueError, match="object 1 has no elliptical model: no positive source"):
        galaxy_from_row(rows[1])


def test_the_two_deconvolutions_are_independent():
    stamp = observed(sersic()) + np.random.default_rng(10).normal(size=(48, 48))
    both, paper = (
        deconvolve(stamp, PSF, order=4, noise=1, config=settings(model__enabled=on)) for on in (True, False)
    )
    model = fit(stamp, noise=1)
    assert paper["MODEL_FLAGS"] == ModelFlag.DISABLED and both["MODEL_FLAGS"] == both["FLAGS"] == 0
    for name in both.dtype.names:
        np.testing.assert_array_equal(both[name], (model if name.startswith("MODEL_") else paper)[name], name)
