"""Files of format 1, as the first release wrote them, must always open with the same values."""

import json
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from shapedecon.config.schema import Config
from shapedecon.inputs.psfs.opening import psf_for
from shapedecon.inputs.stamps.opening import open_stamps
from shapedecon.outputs.catalog import read_catalog
from shapedecon.outputs.plan import read_plan
from shapedecon.survey.merge import merge
from shapedecon.survey.run import measure

FOLDER = Path(__file__).parents[1] / "fixtures" / "format-1"
VALUES = json.loads((FOLDER / "values.json").read_text())


def assert_columns(table, expected, rows=slice(None)):
    for name, values in expected.items():
        np.testing.assert_array_equal(table[name], values[rows], err_msg=name)


def test_stamps_and_psf():
    rows, objects = np.arange(8), VALUES["OBJECTS"]
    with open_stamps(FOLDER / "stamps.fits", Config()) as source:
        batch = source.read(rows)
        with psf_for(source, FOLDER / "psf.fits", Config()) as psf_source:
            psfs = psf_source.at(rows, batch.objects)
        assert len(source) == 8 and batch.pixels[0].shape == (32, 32)
    assert [batch.pixels[row].sum() for row in rows] == pytest.approx(VALUES["pixel sums"], rel=1e-12)
    assert_columns(
        {name: getattr(batch.objects, name.lower().replace("id", "ids")) for name in objects}, objects
    )
    models = psfs.models
    read = {"BETA": models.beta, "NMAX": models.order, "COEFFS": models.coeffs, "RESIDUAL": models.residual}
    assert_columns(read, VALUES["PSF"])
    assert psfs.index.tolist() == [0] * 8 and psfs.images.pixels[0].max() == VALUES["PSF peak"]


def test_catalogue():
    catalog = read_catalog(FOLDER / "catalog.fits")
    assert_columns(catalog.rows, VALUES["CATALOG"])
    assert_columns(catalog.bins, VALUES["BINS"])
    assert (catalog.config.seed, catalog.config.binning.mag_edges) == (7, (21, 23, 25))
    assert catalog.setup == VALUES["setup"] and not catalog.sky_frame and catalog.provenance.complete
    assert Path(catalog.origin(5)[0].stamps).name == "stamps.fits" and catalog.origin(5)[1] == 5
    truth = fits.getdata(FOLDER / "stamps.fits", "TRUTH")
    assert catalog.rows[["ID", "MAG"]].tolist() == list(zip(truth["ID"], truth["MAG"], strict=True))


def test_parts(tmp_path):
    part = read_catalog(FOLDER / "part-1.fits")
    assert_columns(part.rows, VALUES["CATALOG"], slice(4, 8))
    assert not part.provenance.complete and part.origin(0)[1] == 4
    parts = [FOLDER / "part-1.fits", FOLDER / "part-0.fits"]
    merge(parts, plan=FOLDER / "plan.yaml", output=tmp_path / "merged.fits")
    assert_columns(read_catalog(tmp_path / "merged.fits").rows, VALUES["CATALOG"])


def test_plan(tmp_path):
    plan = read_plan(FOLDER / "plan.yaml")
    assert plan.choices == read_catalog(FOLDER / "catalog.fits").provenance.choices
    assert [bin_.order for bin_ in plan.choices.bins] == VALUES["BINS"]["NMAX_F"]
    assert [planned.objects for planned in plan.tiles] == [8]
    measure(
        FOLDER / "stamps.fits", FOLDER / "psf.fits", plan=FOLDER / "plan.yaml", output=tmp_path / "part.fits"
    )
    rows = read_catalog(tmp_path / "part.fits").rows
    assert rows["NMAX_F"].tolist() == VALUES["CATALOG"]["NMAX_F"]
    assert rows["FLUX"] == pytest.approx(VALUES["CATALOG"]["FLUX"], rel=0.05)
