import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal

from shapedecon.errors import InputError
from shapedecon.fits import image
from tests.inputs.samples import (
    FIELD,
    TAN,
    blob,
    field,
    field_pixels,
    image_file,
    notes_of,
    per_object,
    read_all,
    separated_text,
    write,
)

CATALOG = {"catalog": "{stem}.cat"}
SKY = WCS(TAN).all_pix2world(FIELD["X_IMAGE"], FIELD["Y_IMAGE"], 1)


def masked_positions(path, row=0, **keys):
    """The 1-based (x, y) of the pixels that the keys mask."""
    plain = read_all(path, **CATALOG, mask_neighbours=False).pixels[row]
    lost = plain[np.isnan(read_all(path, **CATALOG, **keys).pixels[row]) & np.isfinite(plain)].astype(int)
    return {(value % 1000, value // 1000) for value in lost.tolist()}


def test_stamps_lie_where_the_catalogue_says(tmp_path):
    batch = read_all(field(tmp_path), **CATALOG)
    assert batch.pixels.shapes.tolist() == [[48, 48], [48, 48], [64, 64]]
    for row in range(3):
        x, y = batch.objects.x[row], batch.objects.y[row]
        value = batch.pixels[row][int(y), int(x)] + 1000 * (y % 1) + x % 1
        assert value == 1000 * FIELD["Y_IMAGE"][row] + FIELD["X_IMAGE"][row]
        assert max(abs(x - len(batch.pixels[row]) / 2), abs(y - len(batch.pixels[row]) / 2)) <= 0.5
    assert np.isfinite(batch.pixels[2]).sum() == 35 * 35
    assert_array_equal(batch.objects.mag, [20.5, np.nan, 0.001])
    assert read_all(field(tmp_path), **CATALOG, min_stamp_size=9, max_stamp_size=33).pixels.shapes[
        :, 0
    ].tolist() == [24, 24, 33]


def test_sky_positions_other_names_and_another_origin(tmp_path):
    expected = read_all(field(tmp_path, **TAN), **CATALOG, mask_neighbours=False)
    assert_allclose([expected.objects.ra, expected.objects.dec], SKY, rtol=1e-12)
    columns = {
        "key": [1, 2, 3],
        "col": np.subtract(FIELD["X_IMAGE"], 1),
        "row": np.subtract(FIELD["Y_IMAGE"], 1),
    }
    path = field(tmp_path, separated_text(",", columns | {"ra": SKY[0], "dec": SKY[1]}), **TAN)
    by_pixel = {"input.columns.x": "col", "input.columns.y": "row"}
    for keys in ({}, by_pixel | {"origin": 0}):
        batch = read_all(path, **CATALOG, mask_neighbours=False, **keys)
        assert_array_equal(batch.pixels[0], expected.pixels[0])
        assert_allclose(batch.objects.x[:2], expected.objects.x[:2], atol=1e-6)
    assert "lie 1.4 pixels apart" in notes_of(path, **CATALOG, **by_pixel)


def test_objects_off_the_image_keep_their_rows(tmp_path):
    path = field(tmp_path, "id,x,y\n1,50,50\n2,500,50\n3,,50\n4,100.5,0.5\n")
    assert read_all(path, **CATALOG).pixels.shapes[:, 0].tolist() == [48, 0, 0, 48]
    assert "2 objects have no position" in notes_of(path, **CATALOG)


@pytest.mark.parametrize(("kind", "value"), [("weight", 0.25), ("variance", 4.0), ("rms", 2.0)])
def test_weight_variance_and_rms_maps(tmp_path, kind, value):
    values = np.full((90, 100), value)
    values[39, 30:34] = 0, -1, np.nan, np.inf if kind == "weight" else 1e30
    image_file(tmp_path / "map.fits", values)
    weights = read_all(field(tmp_path), **CATALOG, weight="map.fits", weight_type=kind).weights[0]
    assert weights[24, 24:28].tolist() == [0] * 4 and np.sum(weights == 0.25) == 48 * 48 - 4


def test_masks_and_their_bits(tmp_path):
    flags = np.zeros((90, 100), "i2")
    flags[29, 19:22] = 1, 4, -32768
    image_file(tmp_path / "flags.fits", flags)
    keys = {"mask": "flags.fits", "mask_neighbours": False}
    assert masked_positions(field(tmp_path), **keys) == {(20, 30), (21, 30), (22, 30)}
    assert masked_positions(field(tmp_path), **keys, mask_bits=4 + 2**16) == {(21, 30)}
    assert masked_positions(field(tmp_path), **keys, mask_bits=2**15) == {(22, 30)}


@pytest.mark.parametrize("labels", [(1, 2), (2, 1), (70, 80)])
def test_neighbours_by_segment_whatever_their_labels(tmp_path, labels):
    segments = np.zeros((90, 100), "i4")
    segments[38:41, 29:32], segments[44, 41:43] = labels
    image_file(tmp_path / "seg.fits", segments)
    assert masked_positions(field(tmp_path), segmentation="seg.fits") == {(42, 45), (43, 45)}


def test_neighbours_by_ellipse_against_brute_force(tmp_path):
    random = np.random.default_rng(6)
    x, y, angle = random.uniform(1, 90, (3, 25))
    major = random.choice([1.5, 2.5, 9], 25, p=[0.5, 0.4, 0.1])
    minor = np.maximum(major / 2, 1)
    columns = {"X_IMAGE": x, "Y_IMAGE": y, "A_IMAGE": major, "B_IMAGE": minor, "THETA_IMAGE": 2 * angle}
    path = field(tmp_path, separated_text(",", columns))
    rows, cols = np.indices((90, 100))[..., None] + 1
    turned = (cols - x + 1j * (rows - y)) * np.exp(-1j * np.radians(2 * angle))
    distances = np.hypot(turned.real / major, turned.imag / minor)
    plain, masked = (read_all(path, **CATALOG, mask_neighbours=mask).pixels for mask in (False, True))
    for row in range(25):
        foreign = distances.min(axis=2) < np.minimum(distances[..., row], 4)
        expected = np.isin(plain[row], field_pixels()[foreign]) | np.isnan(plain[row])
        assert_array_equal(np.isnan(masked[row]), expected)
    assert np.isnan(masked.values).sum() > np.isnan(plain.values).sum() + 5000


def test_the_background_of_a_sloping_sky(tmp_path):
    x = np.indices((200, 200))[1]
    pixels = 300 + 0.01 * x + np.random.default_rng(0).normal(0, 1, x.shape) + 1000 * blob(x.shape, 99, 99, 4)
    path = field(tmp_path, "x,y,a_image\n100,100,4\n145,100,3\n")
    image_file(path, pixels + 1000 * blob(x.shape, 144, 99, 3))
    level = pixels[99, 99] - read_all(path, **CATALOG, background="estimate").pixels[0][24, 24]
    assert level == pytest.approx(300.99, abs=0.06)


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_large_images_in_one_file_are_read_in_parts(tmp_path, monkeypatch, kind):
    image_file(tmp_path / "w.fits", field_pixels() % 7)
    expected = per_object(read_all(field(tmp_path), **CATALOG, weight="w.fits"))
    monkeypatch.setattr(image, "IN_MEMORY_PIXELS", 0)
    pixels = field_pixels().astype("i4")
    path = write(
        tmp_path / "field.fits",
        kind(pixels * 0, name="OTHER"),
        kind(pixels, name="SCI"),
        kind(pixels % 7, name="WGT"),
    )
    assert per_object(read_all(path, **CATALOG, hdu="sci")) == expected
    with pytest.raises(InputError, match=r"holds 2 images.*input\.hdu"):
        read_all(path, **CATALOG)


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("id,mag\n1,2\n", {}, "no columns of positions"),
        ("ra,dec\n1,2\n", {}, "has no WCS"),
        ("x,y\n-50,2\n", {}, "none of the 1 objects"),
        ("x,y,mag_i\n1,2,3\n", {"input.columns.mag": "magi"}, "Did you mean MAG_I"),
        ("x,y\n1,2\n", {"weight": "small.fits"}, "has the shape"),
        ("x,y\n1,2\n", {"weight": "{name}"}, "is the image itself"),
        ("x,y\n1,2\n", {"mask": "absent.fits"}, r"absent\.fits: no such file"),
    ],
)
def test_mismatches_are_named(tmp_path, text, keys, message):
    image_file(tmp_path / "small.fits", np.ones((9, 9)))
    with pytest.raises(InputError, match=message):
        read_all(field(tmp_path, text), **CATALOG, **keys)


def test_hdf_objects_sit_on_their_peaks(real_data):
    batch = read_all(real_data / "hdf/image.fits", catalog="objects.cat", weight="weight.fits")
    assert batch.objects.ids.tolist() == list(range(1, 164))
    for row in np.argsort(batch.objects.mag)[:3]:
        y, x = np.unravel_index(np.nanargmax(batch.pixels[row]), batch.pixels[row].shape)
        assert np.hypot(x - batch.objects.x[row], y - batch.objects.y[row]) < 2.5
