"""`shapedecon draw`, and the model in the report."""

from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from shapedecon import ModelFlag, galaxy_from_row, read_catalog
from shapedecon.analysis.report.strips import StripReader
from tests.survey.helpers import refusal, succeed, write_model, write_tile

OLD = Path(__file__).parents[2] / "fixtures" / "format-2"


@pytest.fixture(scope="module")
def catalog(tmp_path_factory):
    """Made without the paper's deconvolution. Its last object lies outside its stamp."""
    folder = tmp_path_factory.mktemp("images")
    tile = write_tile(folder / "a.fits", 4, ids=["a", "x y'/<b>", "c", "lost"], x=[15.5, 15.5, 15.5, 99])
    inputs = tile, "--psf", write_model(folder / "psf.fits"), "--set", "deconvolution.enabled=false"
    assert "3 with an elliptical model" in succeed("run", *inputs, "-o", folder / "out.fits").stdout
    return folder / "out.fits"


def test_the_file_holds_each_galaxy_on_its_stamp(catalog):
    rows, output = read_catalog(catalog).rows, catalog.with_name("out-images.fits")
    result = succeed("draw", catalog, "--id", "c", "--id", "lost", "--id", rows["ID"][1], "--blur", 1)
    assert "2 images" in result.stdout and "object lost has no elliptical model" in result.stderr
    with fits.open(output, checksum=True) as hdus:
        assert [hdu.header["ID"] for hdu in hdus[1:]] == ["c", "x y%27/<b>"]
        np.testing.assert_array_equal(hdus["GALAXY", 1].data, galaxy_from_row(rows[2]).draw((32, 32), 1.0))
    succeed("draw", catalog, "--id", "c", "--oversample", 3)
    coarse = fits.getdata(output).reshape(32, 3, 32, 3).sum(axis=(1, 3))
    assert coarse == pytest.approx(galaxy_from_row(rows[2]).draw((32, 32)), abs=2e-3 * coarse.max())


def test_refusals(catalog, tmp_path):
    output, stamps = ("-o", tmp_path / "x.fits"), catalog.with_name("a.fits")
    assert "has no object with the ID z" in refusal("draw", catalog, "--id", "a", "--id", "z", *output)
    assert "no positive source" in refusal("draw", catalog, "--id", "lost", *output)
    assert "older than it" in refusal("draw", OLD / "catalog.fits", "--id", 1, *output)
    assert "is no output of" in refusal("draw", catalog, "--id", "a", "-o", stamps)
    assert not list(tmp_path.iterdir())


def test_the_gallery_shows_a_model_that_fits_the_stamp(catalog, tmp_path):
    opened = read_catalog(catalog)
    brightest = int(np.nanargmax(opened.rows["SNR"]))
    strip = StripReader(opened).read(brightest, opened.rows[brightest])
    assert np.std((strip.data - strip.model) / strip.noise) == pytest.approx(1, abs=0.07)
    assert np.std(strip.data / strip.noise) > 1.2
    succeed("report", catalog, "-o", tmp_path / "page.html")
    assert "Gallery" in (page := (tmp_path / "page.html").read_text()) and "deconvolved galaxy" in page


def test_old_parts_merge_with_no_model(tmp_path):
    succeed("merge", OLD / "part-0.fits", OLD / "part-1.fits", "-o", tmp_path / "merged.fits")
    rows = read_catalog(tmp_path / "merged.fits").rows
    assert (rows["MODEL_FLAGS"] == ModelFlag.DISABLED).all() and np.isnan(rows["MODEL_PROFILE"]).all()
    succeed("report", tmp_path / "merged.fits")
    assert "elliptical models" not in (tmp_path / "merged.html").read_text()
