"""The claims of the paper that hold here, each on a few seeded settings."""

import itertools

import galsim
import numpy as np
import pytest
from astropy.io import fits

from shapedecon import Shapelet, deconvolve
from shapedecon.analysis.report.plotting import png_bytes
from shapedecon.simulation.kernels import KERNELS, kernel_model
from shapedecon.simulation.rings import Rings, round_ring
from shapedecon.simulation.testbed import pooled_distance, run_setting, select
from shapedecon.simulation.testbed_design import (
    HIGH_NOISE,
    MODERATE_NOISE,
    PRESETS,
    VARIANTS,
    Preset,
    Setting,
    noise_at,
    settings_of,
)
from shapedecon.simulation.testbed_figures import convolution_power
from tests.measurement.helpers import settings
from tests.simulation.helpers import shapedecon


def run(variants, count, level, kernel="trail4", alpha=3.0, beta=2.0, seed=0):
    noise = noise_at(level, kernel, alpha, beta)
    rings = Rings(count, noise=noise, alpha=alpha, beta=beta, kernel=kernel, seed=seed)
    return run_setting(Setting(level, rings, variants))


def results(variants, count, level, **setting):
    return {row["VARIANT"]: row for row in run(variants, count, level, **setting)}


def test_the_galaxy_is_the_papers_ring():
    x, alpha = np.linspace(0, 8, 9), 2.0
    ring = x**2 * np.exp(-0.5 * (x / alpha) ** 2) / (4 * np.pi * alpha**4)
    np.testing.assert_allclose(round_ring(alpha).evaluate(x, 0), ring, atol=1e-14)
    galaxy = Rings().galaxy
    assert (galaxy.order, galaxy.flux, *galaxy.shear_estimate) == pytest.approx((4, 1, 0.1, 0))


def test_the_full_preset_has_the_papers_settings():
    full = PRESETS["full"]
    assert (len(full.alphas) * len(full.betas), list(full.realisations)) == (60, [1e-4, 1e-3])
    assert (min(full.alphas), max(full.alphas), min(full.betas), max(full.betas)) == (1.5, 4, 1.5, 6)
    assert [kernel_model(name, 2.0).order for name in KERNELS] == [4, 4, 6, 8, 12]


def test_the_levels_have_the_papers_noise_or_its_peak_snr():
    everything = settings_of(PRESETS["full"], 0)
    rings = {name: [s.rings for s in everything if s.level == name] for name in {s.level for s in everything}}
    assert [{r.noise for r in rings[name]} for name in ("moderate", "high")] == [{1e-4}, {1e-3}]
    for name, stated in (("moderate-snr", (45, 90, 220)), ("high-snr", (4.5, 9, 22))):
        snr = [r.image.max() / r.noise for r in rings[name]]
        assert np.quantile(snr, (0, 0.5, 1)) == pytest.approx(stated, rel=1e-3)


def test_the_shear_of_the_mean_coefficients_is_that_of_their_image():
    rings = Rings(20, noise=HIGH_NOISE)
    config = settings(scale__criterion="convolved", scale__search="local", calibration__enabled=False)
    stamps = next(rings.batches()).pixels.values.reshape(20, *rings.image.shape)
    middle = (len(rings.image) - 1) / 2
    rows = deconvolve(stamps, rings.psf, order=4, noise=HIGH_NOISE, x=middle, y=middle, config=config)
    mean = rows["COEFFS"].mean(axis=0)
    image = Shapelet(mean, 5.0).draw((101, 101))
    moments = galsim.utilities.unweighted_shape(galsim.Image(image, scale=1))
    table = run(("full-local",), 20, "high")
    found = table["G1_COEFFS"][0], table["G2_COEFFS"][0]
    assert found == pytest.approx((moments["e1"] / 2, moments["e2"] / 2), abs=1e-6)
    assert pooled_distance(table) == pytest.approx(np.linalg.norm(mean - rings.galaxy.coeffs), rel=1e-5)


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


def grid(variants, count, level, kernels):
    points = itertools.product(kernels, (2.0, 3.0), (1.5, 3.0, 4.5))
    table = np.concatenate([run(variants, count, level, *point, seed=n) for n, point in enumerate(points)])
    return [select(table, variant=name) for name in variants]


def test_full_and_signific_are_nearly_unbiased_on_average_at_moderate_noise():
    full, signific, deconvolved = grid(("full", "signific", "deconvolved"), 40, "moderate", KERNELS)
    for rows, tolerance in ((full, 0.01), (signific, 0.01), (deconvolved, 0.001)):
        assert (rows["G1_MEDIAN"].mean(), rows["G2_MEDIAN"].mean()) == pytest.approx((0.1, 0), abs=tolerance)
    assert np.median(deconvolved["G1_SPREAD"]) < np.median(full["G1_SPREAD"]) / 3


def test_so_are_all_three_with_the_local_search_at_the_stated_snr_by_either_estimator():
    for rows in grid(("full-local", "signific-local", "same-local"), 15, "moderate-snr", KERNELS):
        for kind in ("MEDIAN", "COEFFS"):
            assert (rows[f"G1_{kind}"].mean(), rows[f"G2_{kind}"].mean()) == pytest.approx((0.1, 0), abs=0.01)


@pytest.mark.parametrize(("search", "level"), [("", "moderate"), ("-local", "moderate-snr")])
def test_constscale_and_nmax2_fail(search, level):
    constscale, nmax2 = run((f"constscale{search}", f"nmax2{search}"), 25, level, alpha=3.0, beta=3.0)
    assert constscale["ALPHA_MEAN"] == pytest.approx(np.hypot(3, 3), rel=0.05)
    assert min(abs(row["G1_MEDIAN"] - 0.1) for row in (constscale, nmax2)) > 0.03


@pytest.mark.parametrize(("search", "level"), [("", "high"), ("-local", "high-snr")])
def test_same_grows_noisy_with_the_psf_order_and_the_pseudo_inverse_tames_it(search, level):
    variants = f"same{search}", f"signific{search}"
    low, high = (grid(variants, 60, level, [name]) for name in ("trail4", "space12"))
    same_low, signific_low, same_high, signific_high = (np.median(rows["G1_SPREAD"]) for rows in low + high)
    assert same_low == signific_low
    assert same_high > 2 * same_low and same_high > 1.3 * signific_high
    assert np.median(high[0]["RS"] / high[1]["RS"]) > 100


def test_noise_drives_the_papers_scale_up_and_a_bound_or_the_other_criterion_cures_it():
    variants = ("full", "full-local", "full-tight", "deconvolved")
    found = results(variants, 300, "high", kernel="space8", alpha=2.0, beta=3.0)
    assert min(found["full"]["ALPHA_MEAN"], found["full-local"]["ALPHA_MEAN"]) > 1.2 * 2
    assert found["deconvolved"]["ALPHA_MEAN"] == pytest.approx(2, rel=0.1)
    assert found["full-tight"]["G1_SUMMED"] == pytest.approx(0.1, abs=0.015)
    assert found["deconvolved"]["G1_SPREAD"] < 0.6 * found["full"]["G1_SPREAD"]


def test_the_stamp_bounds_the_local_search_and_that_lifts_the_shear_at_high_noise():
    variants = ("full", "full-local", "full-stamp", "full-local-wide")
    plain, local, bounded, wide = (
        rows["G1_MEDIAN"].mean() for rows in grid(variants, 60, "high", ["space12"])
    )
    assert bounded > plain + 0.01 and local > wide + 0.01


def test_flagged_fits_stay_in_the_statistics():
    row = results(("same",), 100, "high", kernel="space12", beta=4.0)["same"]
    assert row["USABLE"] < row["MEASURED"] == row["COUNT"]


def png_without_layout(figure):
    """Arranging the panels takes most of a figure's time."""
    figure.set_layout_engine("none")
    return png_bytes(figure)


def test_the_command_writes_the_table_and_the_figures(tmp_path, monkeypatch):
    monkeypatch.setattr("shapedecon.simulation.testbed_output.png_bytes", png_without_layout)
    monkeypatch.setitem(PRESETS, "quick", Preset((3.0,), (2.0, 3.0), {MODERATE_NOISE: 3, HIGH_NOISE: 3}))
    printed = shapedecon("testbed", "-o", tmp_path, "-j", 2).stdout
    with fits.open(tmp_path / "testbed.fits", checksum=True) as hdus:
        table = hdus["TESTBED"].data
        assert hdus[0].header["FMTVERS"] == 2
        assert len(table) == len(KERNELS) * 2 * sum(len(variant.levels) for variant in VARIANTS.values())
        alone = run(tuple(VARIANTS), 3, "moderate", kernel="coma4")
        for name in ("G1_MEAN", "COEFFS_MEAN"):
            np.testing.assert_array_equal(table[name][: len(alone)], alone[name])
    assert len(list(tmp_path.glob("*.png"))) == 12 and "ConstScale, local" in printed
