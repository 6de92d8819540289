"""Whole runs on untidy files."""

import gzip

import numpy as np
import pytest
from astropy.io import fits

from shapedecon.outputs.catalog import read_catalog
from shapedecon.survey.run import run
from tests.inputs.samples import (
    TAN,
    blob,
    configured,
    cube,
    des_meds,
    field,
    image_file,
    native,
    psfex_hdu,
    write,
)


@pytest.fixture
def measure(tmp_path):
    star = image_file(tmp_path / "star.fits", blob((31, 31), sigma=1.3))

    def measure(path, psf=star, **keys):
        config = configured(**{"order.fixed": 2}, **keys)
        run([path], psf, output=tmp_path / "catalog.fits", config=config, workers=1)
        return read_catalog(tmp_path / "catalog.fits").rows

    return measure


def test_every_way_to_mask_a_pixel_gives_the_same_catalogue(tmp_path, measure):
    pixels, place = cube(6, (40, 40)), np.s_[:, 15, 22:25]
    weights = np.full_like(pixels, 1 / 16)
    weights[place] = 0
    clean = measure(native(tmp_path / "clean.fits", pixels, weights))
    assert not clean["FLAGS"].any()
    for index, (pixel, weight) in enumerate([(np.nan, 1), (np.inf, 1), (-1e30, 1), (5e4, -1), (5e4, np.nan)]):
        pixels[place], weights[place] = pixel, weight
        path = native(tmp_path / f"{index}.fits", pixels, weights)
        assert measure(path).tobytes() == clean.tobytes()


def test_compression_integers_and_an_odd_path_give_the_same_catalogue(tmp_path, measure):
    pixels = cube(6, (40, 40))
    clean = measure(native(tmp_path / "clean.fits", pixels))
    packed = native(tmp_path / "packed.fits", fits.CompImageHDU((pixels + 1000).astype("u2"), name="stamps"))
    odd = tmp_path / "d\u00e9j\u00e0 vu [1].fits.gz"
    odd.write_bytes(gzip.compress(packed.read_bytes()))
    assert measure(odd, background=1000).tobytes() == clean.tobytes()


def test_objects_without_pixels_get_a_flag(tmp_path, measure):
    assert measure(des_meds(tmp_path / "meds.fits"), psf=None)["FLAGS"][1] & 1
    image = field(tmp_path, "id,x,y\na,50,45\nb,900,45\nc,,\n")
    image_file(image, cube(1, (90, 100))[0], **TAN)
    rows = measure(image, psf=write(tmp_path / "a.psf", psfex_hdu()), catalog="{stem}.cat")
    assert rows["ID"].tolist() == ["a", "b", "c"] and (rows["FLAGS"] & 1).tolist() == [0, 1, 1]
    assert rows["FLAGS"][0] == 0 and rows["DEC"][0] == pytest.approx(-50, abs=1e-3)


def test_inputs_without_objects_give_an_empty_catalogue(tmp_path, measure):
    assert len(measure(native(tmp_path / "a.fits", cube(0)))) == 0
    assert len(measure(field(tmp_path, "id,x,y\n"), catalog="{stem}.cat")) == 0
