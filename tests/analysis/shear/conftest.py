from types import SimpleNamespace

import pytest

from shapedecon import read_catalog
from shapedecon.simulation.field import Field
from shapedecon.simulation.files import write_simulation
from tests.survey.detection.helpers import shears_of


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    """A deep image of a lens, and its detections with the calibrated shear alone."""
    folder, field = tmp_path_factory.mktemp("cluster"), Field(1200, (0, 0), noise=0.3, stars=0, lens=22)
    image, psf = write_simulation(field, folder)
    path = shears_of([image], psf, folder / "catalog.fits").path
    return SimpleNamespace(field=field, path=path, rows=read_catalog(path).rows)
