from types import SimpleNamespace

import pytest

from shapedecon.survey.run import run
from tests.survey.helpers import data_of, write_model, write_tile


@pytest.fixture(scope="session")
def survey(tmp_path_factory):
    """Three tiles in six chunks, with the data of their catalogue from one undisturbed process."""
    folder = tmp_path_factory.mktemp("survey")
    tiles = [write_tile(folder / f"tile{n}.fits", count, n) for n, count in enumerate((1600, 3, 300))]
    psf, catalog = write_model(folder / "psf.fits"), folder / "catalog.fits"
    run(tiles, psf, output=catalog, workers=1)
    return SimpleNamespace(
        tiles=tiles, psf=psf, inputs=[*tiles, "--psf", psf], catalog=catalog, data=data_of(catalog)
    )


@pytest.fixture
def small(tmp_path, monkeypatch):
    """A current folder with a.fits and psf.fits, and the command that makes out.fits from them."""
    monkeypatch.chdir(tmp_path)
    write_tile(tmp_path / "a.fits", 40)
    write_model(tmp_path / "psf.fits")
    return ["run", "a.fits", "--psf", "psf.fits", "--output", "out.fits"]
