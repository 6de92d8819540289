import galsim
import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

from shapedecon.errors import InputError
from tests.inputs.samples import TAN, blob, cube, image_file, notes_of, psfs_of, read_all, write

SMALL, LARGE = cube(1, (9, 12))[0], cube(1, (31, 20))[0]


def test_one_stamp_a_file(tmp_path):
    batch = read_all(image_file(tmp_path / "image.7.fits", SMALL[None]))
    assert_array_equal(batch.pixels[0], SMALL)
    assert batch.objects.ids.tolist() == ["image.7"] and np.isnan(batch.objects.x[0])


def test_one_stamp_an_hdu_with_cards(tmp_path):
    first = fits.ImageHDU(SMALL, fits.Header({"OBJ": 2**60, "MAG": 21.5, "X": 3.0, "Y": 4.0, "NOISE": 2}))
    path = write(tmp_path / "a.fits", first, fits.CompImageHDU(LARGE.astype("i2"), fits.Header({"OBJ": 4})))
    batch = read_all(path)
    assert_array_equal(batch.pixels[1], LARGE)
    assert_array_equal(
        [batch.objects.mag, batch.objects.y, batch.objects.noise], [[21.5, np.nan], [4, np.nan], [2, np.nan]]
    )
    assert batch.objects.ids.tolist() == ["a:0", "a:1"]
    assert read_all(path, **{"input.columns.id": "obj"}).objects.ids.tolist() == [2**60, 4]


def test_maps_and_psfs_beside_a_stamp_are_no_stamps(tmp_path):
    layers = {
        "SCI": SMALL,
        "ERR": np.full_like(SMALL, 2),
        "DQ": np.eye(9, 12, dtype="i2"),
        "PSF": blob((15, 15)),
    }
    path = write(tmp_path / "a.fits", *(fits.ImageHDU(data, name=name) for name, data in layers.items()))
    batch = read_all(path)
    assert len(batch) == 1 and (batch.weights.values == 0.25).all()
    assert "input.mask to '{name}[DQ]'" in notes_of(path)
    assert_array_equal(np.isnan(read_all(path, mask="{name}[DQ]").pixels[0]), np.eye(9, 12))
    assert_array_equal(psfs_of(path).images.pixels[0], blob((15, 15)))


def test_a_wcs_gives_the_sky_frame(tmp_path):
    objects = read_all(image_file(tmp_path / "a.fits", SMALL, **TAN | {"CRPIX1": 6.5, "CRPIX2": 5.0})).objects
    assert_allclose([objects.ra[0], objects.dec[0]], [30, -50])
    assert_allclose(objects.jacobian[0], [[0.144, -0.108], [0.108, 0.144]], atol=1e-7)
    galsim.Image(SMALL, wcs=galsim.JacobianWCS(0.1, 0.2, 0.3, -0.1)).write(str(tmp_path / "b.fits"))
    assert read_all(tmp_path / "b.fits").objects.jacobian[0].tolist() == [[0.1, 0.2], [0.3, -0.1]]
    galsim.Image(SMALL, scale=0.2).write(str(tmp_path / "c.fits"))
    assert read_all(tmp_path / "c.fits").objects.jacobian is None


def test_frames_are_never_mixed(tmp_path):
    path = write(tmp_path / "a.fits", fits.ImageHDU(SMALL), fits.ImageHDU(SMALL, fits.Header(TAN)))
    with pytest.raises(InputError, match="only some of its stamps"):
        read_all(path)
    assert read_all(path, frame="pixel").objects.jacobian is None


def test_a_whole_image_asks_for_its_catalogue(tmp_path):
    assert "set input.catalog" in notes_of(image_file(tmp_path / "a.fits", np.zeros((20, 512), "u1")))
    with pytest.raises(InputError, match=r"input\.catalog"):
        read_all(image_file(tmp_path / "a.fits", np.zeros((20, 2048), "u1")))


@pytest.mark.parametrize(
    ("name", "value", "unit"),
    [("ERR", 2e3, "nJy"), ("VARIANCE", 4e6, "nJy2"), ("IVAR", 2.5e-7, "nJy-2"), ("VARIANCE", 4.0, "uJy")],
)
def test_a_map_is_converted_to_the_unit_of_its_image(tmp_path, name, value, unit):
    image = fits.ImageHDU(SMALL, fits.Header({"BUNIT": "uJy"}), "SCI")
    noise = fits.ImageHDU(np.full(SMALL.shape, value), fits.Header({"BUNIT": unit}), name)
    assert_allclose(read_all(write(tmp_path / "a.fits", image, noise)).weights[0], 0.25)


def test_a_gap_of_zeros_does_not_contradict_the_stated_noise(tmp_path):
    pixels = np.random.default_rng(0).normal(size=(48, 48))
    assert "sky scatters" in notes_of(image_file(tmp_path / "a.fits", pixels), noise=3.0)
    pixels[:, :16] = 0
    assert "sky scatters" not in notes_of(image_file(tmp_path / "a.fits", pixels), noise=1.0)
