"""Each bin learns its prior, the plan keeps it, and the rows obey it."""

import galsim
import numpy as np
import pytest
from astropy.io import fits

from shapedecon import read_catalog
from shapedecon.measurement.model.prior import Prior
from shapedecon.outputs.plan import read_plan
from shapedecon.outputs.stamp_file import write_stamps
from tests.measurement.helpers import MOFFAT, batch, draw
from tests.survey.helpers import refusal, succeed

SETTINGS = ("--set", "binning.mag_edges=[0,1,2,3,4,5]", "--set", "deconvolution.enabled=false")
DISC, BULGE = (galsim.Sersic(index, half_light_radius=3).shear(g1=0.2) for index in (0.8, 3.0))
LUMPY = 0.8 * DISC + galsim.Gaussian(sigma=1, flux=0.2).shift(2, 3)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The bins hold discs, bulges, both, clumpy galaxies, and too few of anything."""
    folder = tmp_path_factory.mktemp("prior")
    bins = [[DISC] * 60, [BULGE] * 60, [DISC, BULGE] * 50, [3 * LUMPY] * 25, [DISC] * 5]
    images = {galaxy: 600 * draw(galsim.Convolve(galaxy, MOFFAT)) for galaxy in (DISC, BULGE, 3 * LUMPY)}
    stamps = np.array([images[galaxy] for galaxies in bins for galaxy in galaxies])
    stamps += np.random.default_rng(2).normal(size=stamps.shape)
    mags = np.repeat(np.arange(5) + 0.5, [len(galaxies) for galaxies in bins])
    write_stamps(folder / "stamps.fits", [batch(stamps, noise=1.0, mag=mags)], len(stamps))
    fits.writeto(folder / "psf.fits", draw(MOFFAT))
    succeed(
        "tune", folder / "stamps.fits", "--psf", folder / "psf.fits", *SETTINGS, "-o", folder / "plan.yaml"
    )
    return folder


def test_each_bin_learns_its_own_galaxies(folder):
    discs, bulges, both, clumpy, few = read_plan(folder / "plan.yaml").choices.bins
    assert (discs.model_index, bulges.model_index) == pytest.approx((0.8, 3.0), rel=0.15)
    assert both.model_spread > 1.6 * max(discs.model_spread, bulges.model_spread)
    assert sum(clumpy.model_detail[2:]) > 0.9 > 0.2 > sum(discs.model_detail[2:])
    assert (few.prior, few.model_sample, both.model_sample) == (Prior(), 0, 100)


def test_the_tuned_prior_finds_profiles_better_than_the_built_in_one(folder, tmp_path):
    inputs, misses = (folder / "stamps.fits", "--psf", folder / "psf.fits", *SETTINGS), {}
    for prior in ("tuned", "fixed"):
        succeed("run", *inputs, "--set", f"model.prior={prior}", "-j", 1, "-o", tmp_path / f"{prior}.fits")
        catalog = read_catalog(tmp_path / f"{prior}.fits")
        misses[prior] = np.abs(np.log(catalog.rows["MODEL_INDEX"][:120] / np.repeat([0.8, 3.0], 60))).mean()
        assert catalog.bins["MODELLED"].tolist() == [60, 60, 100, 25, 5]
        assert any("Bin 4: too few bright" in note.text for note in catalog.notes) == (prior == "tuned")
    assert misses["tuned"] < 0.8 * misses["fixed"]


@pytest.mark.parametrize(
    ("old", "new"),
    [("[0.4, 0.2, 0.2, 0.15, 0.05]", "[0.5, 0.5]"), ("model_index: 1.5\n", "model_index: 9\n")],
)
def test_an_impossible_prior_is_refused(folder, tmp_path, old, new):
    (tmp_path / "plan.yaml").write_text((folder / "plan.yaml").read_text().replace(old, new))
    line = refusal("measure", "--plan", tmp_path / "plan.yaml", "-o", tmp_path / "part.fits")
    assert "plan.yaml" in line and "a bin's `model_" in line
