from types import SimpleNamespace

import pytest
from astropy.io import fits

from shapedecon import read_catalog
from tests.survey.detection.helpers import QUICK
from tests.survey.helpers import data_of, succeed


@pytest.fixture(scope="session")
def field(tmp_path_factory):
    """A simulated field with its sky, and its catalogue from one process."""
    folder = tmp_path_factory.mktemp("field")
    succeed("simulate", "field", "-o", folder, "--size", 720, "--sky", 100, "--stars", 10, "--seed", 1)
    image, psf, catalog = folder / "image.fits", folder / "psf.fits", folder / "catalog.fits"
    inputs = [image, "--psf", psf, "--detect", *QUICK]
    succeed("run", *inputs, "-o", catalog, "-j", 1)
    return SimpleNamespace(
        image=image,
        psf=psf,
        inputs=inputs,
        catalog=catalog,
        rows=read_catalog(catalog).rows,
        data=data_of(catalog),
        truth=fits.getdata(image, "TRUTH"),
        pixels=fits.getdata(image),
        header=fits.getheader(image),
    )
