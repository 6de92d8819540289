"""The claims of the paper that hold here, each on a few seeded settings."""

import itertools

import galsim
import numpy as np
import pytest
from astropy.io import fits

from shapedecon.simulation import testbed
from shapedecon.simulation.kernels import KERNELS, kernel_model
from shapedecon.simulation.rings import Rings, round_ring
from shapedecon.simulation.testbed import HIGH_NOISE, MODERATE_NOISE, PRESETS, Preset, run_setting, select
from shapedecon.simulation.testbed_figures import convolution_power
from tests.simulation.helpers import shapedecon


def results(variants, count=100, **setting):
    return {row["VARIANT"]: row for row in run_setting(Rings(count, **setting), variants)}


def test_the_galaxy_is_the_papers_ring():
    x, alpha = np.linspace(0, 8, 9), 2.0
    ring = x**2 * np.exp(-0.5 * (x / alpha) ** 2) / (4 * np.pi * alpha**4)
    np.testing.assert_allclose(round_ring(alpha).evaluate(x, 0), ring, atol=1e-14)
    galaxy = Rings().galaxy
    assert (galaxy.order, galaxy.flux, *galaxy.shear_estimate) == pytest.approx((4, 1, 0.1, 0))


def test_the_full_preset_has_the_papers_settings():
    full = PRESETS["full"]
    assert (len(full.alphas) * len(full.betas), full.realisations) == (60, {1e-4: 100, 1e-3: 1000})
    assert (min(full.alphas), max(full.alphas), min(full.betas), max(full.betas)) == (1.5, 4, 1.5, 6)
    assert [kernel_model(name, 2.0).order for name in KERNELS] == [4, 4, 6, 8, 12]


def test_the_kernels_have_their_symmetries():
    def lopsidedness(name):
        image = kernel_model(name, 4.0).draw((51, 51))
        return np.abs(image - image[::-1, ::-1]).max() / image.max()

    assert min(lopsidedness("coma4"), lopsidedness("space8")) > 0.02 and lopsidedness("trail4") < 1e-6
    trail = galsim.hsm.FindAdaptiveMom(galsim.Image(kernel_model("trail4", 4.0).draw((51, 51)), scale=1))
    assert trail.observed_shape.e > 0.05
    assert kernel_model("airy6", 4.0).shear_estimate == pytest.approx((0, 0), abs=1e-6)


def test_convolution_moves_power_up_to_the_sum_of_the_orders():
    assert convolution_power(1.0)[[0, 2, 4, 6]].min() > 0.05
    assert convolution_power(1.0)[[1, 3, 5, 7, 8]].max() < 1e-12
    assert convolution_power(100.0)[4] > 0.99 and convolution_power(0.01)[2] > 0.99


def grid(variants, count, noise, kernels):
    settings = itertools.product(kernels, (2.0, 3.0), (1.5, 3.0, 4.5))
    rings = (
        Rings(count, noise=noise, alpha=a, beta=b, kernel=k, seed=n) for n, (k, a, b) in enumerate(settings)
    )
    table = np.concatenate([run_setting(setting, variants) for setting in rings])
    return [select(table, variant=name) for name in variants]


def test_full_and_signific_are_nearly_unbiased_on_average_at_moderate_noise():
    full, signific, deconvolved = grid(("full", "signific", "deconvolved"), 40, MODERATE_NOISE, KERNELS)
    for rows, tolerance in ((full, 0.01), (signific, 0.01), (deconvolved, 0.001)):
        assert (rows["G1_MEDIAN"].mean(), rows["G2_MEDIAN"].mean()) == pytest.approx((0.1, 0), abs=tolerance)
    assert np.median(deconvolved["G1_SPREAD"]) < np.median(full["G1_SPREAD"]) / 3


def test_constscale_and_nmax2_fail():
    found = results(("constscale", "nmax2"), 25, noise=MODERATE_NOISE, alpha=3.0, beta=3.0)
    assert found["constscale"]["ALPHA_MEAN"] == pytest.approx(np.hypot(3, 3), rel=0.05)
    assert min(abs(row["G1_MEDIAN"] - 0.1) for row in found.values()) > 0.03


def test_same_grows_noisy_with_the_psf_order_and_the_pseudo_inverse_tames_it():
    low, high = (grid(("same", "signific"), 60, HIGH_NOISE, [name]) for name in ("trail4", "space12"))
    same_low, signific_low, same_high, signific_high = (np.median(rows["G1_SPREAD"]) for rows in low + high)
    assert same_low == signific_low
    assert same_high > 2 * same_low and same_high > 1.3 * signific_high
    assert np.median(high[0]["RS"] / high[1]["RS"]) > 100


def test_noise_drives_the_papers_scale_up_and_a_bound_or_the_other_criterion_cures_it():
    variants = ("full", "full-tight", "deconvolved")
    found = results(variants, 300, noise=HIGH_NOISE, kernel="space8", alpha=2.0, beta=3.0)
    assert found["full"]["ALPHA_MEAN"] > 1.2 * 2
    assert found["deconvolved"]["ALPHA_MEAN"] == pytest.approx(2, rel=0.1)
    assert found["full-tight"]["G1_SUMMED"] == pytest.approx(0.1, abs=0.015)
    assert found["deconvolved"]["G1_SPREAD"] < 0.6 * found["full"]["G1_SPREAD"]


def test_flagged_fits_stay_in_the_statistics():
    row = results(("same",), noise=HIGH_NOISE, kernel="space12", beta=4.0)["same"]
    assert row["USABLE"] < row["MEASURED"] == row["COUNT"]


def test_the_command_writes_the_table_and_the_figures(tmp_path, monkeypatch):
    monkeypatch.setitem(PRESETS, "quick", Preset((3.0,), (2.0, 3.0), {MODERATE_NOISE: 3, HIGH_NOISE: 3}))
    printed = shapedecon("testbed", "-o", tmp_path, "-j", 2).stdout
    with fits.open(tmp_path / "testbed.fits", checksum=True) as hdus:
        table = hdus["TESTBED"].data
        assert len(table) == 2 * len(KERNELS) * 2 * len(testbed.VARIANTS)
        alone = run_setting(Rings(3, beta=2.0, kernel="coma4"))
        np.testing.assert_array_equal(table["G1_MEAN"][: len(alone)], alone["G1_MEAN"])
    assert len(list(tmp_path.glob("*.png"))) == 9 and "ConstScale" in printed
