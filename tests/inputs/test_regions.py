import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from shapedecon.errors import InputError
from shapedecon.inputs.exposure import open_exposure
from tests.inputs.samples import configured, image_file

COS, SIN = 0.5 / 3600 * np.cos(0.5), 0.5 / 3600 * np.sin(0.5)
TURNED = {
    "CTYPE1": "RA---TAN",
    "CTYPE2": "DEC--TAN",
    "CRVAL1": 30.0,
    "CRVAL2": 60.0,
    "CRPIX1": 40.0,
    "CRPIX2": 30.0,
}
TURNED |= {"CD1_1": -COS, "CD1_2": SIN, "CD2_1": SIN, "CD2_2": COS}
Y, X = np.indices((60, 80)) + 1


def masked(tmp_path, text, cards=TURNED):
    image_file(tmp_path / "image.fits", np.ones((60, 80)), **cards)
    (tmp_path / "a.reg").write_text(text)
    with open_exposure(tmp_path / "image.fits", configured(exclude=tmp_path / "a.reg")) as exposure:
        halves = [exposure.window(left, 0, 40, 60)[0] for left in (0, 40)]
    return np.isnan(np.hstack(halves))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("circle(40.2,30,9.5)", np.hypot(X - 40.2, Y - 30) < 9.5),
        (
            "# Region file format: DS9\nglobal color=green\nimage\n-BOX 40 30 11 5 0 # text={a; b}",
            (abs(X - 40) <= 5) & (abs(Y - 30) <= 2),
        ),
        ("physical;box(40,30,11,5,90);point(3,3)", (abs(X - 40) <= 2) & (abs(Y - 30) <= 5)),
        ("ellipse(40,30,12.2,4.2,0)", np.hypot((X - 40) / 12.2, (Y - 30) / 4.2) < 1),
        ("polygon(-9.5,0.5,50.7,0.5,-9.5,60.7)", X + Y < 51.2),
        ("# nothing\n", X < 0),
    ],
)
def test_shapes_on_the_pixels(tmp_path, text, expected):
    assert np.sum(masked(tmp_path, text) != expected) <= 2


def test_shapes_on_the_sky_follow_the_wcs(tmp_path):
    ra, dec = WCS(fits.Header(TURNED)).all_pix2world(X, Y, 1)
    west, north = (30 - ra) * 1800, (dec - 60) * 3600
    along, across = west * np.cos(0.35) + north * np.sin(0.35), north * np.cos(0.35) - west * np.sin(0.35)
    for text, expected in {
        'fk5;circle(2:00:00,+60:00:00,4.1")': np.hypot(west, north) < 4.1,
        f"icrs\nbox(30,60,0.3',{3 / 3600},{np.degrees(0.35)})\ncircle(210,-60,1)": (abs(along) < 9)
        & (abs(across) < 1.5),
        "icrs\npolygon(30,60,30.004,60,30.004,60.002,30,60.002)": (abs(ra - 30.002) < 0.002)
        & (abs(dec - 60.001) < 0.001),
    }.items():
        assert expected.sum() > 150 and np.sum(masked(tmp_path, text) != expected) <= 3


@pytest.mark.parametrize(
    "line",
    [
        "circle(1,2)",
        "circle(1,2,-3)",
        'circle(1,2,3")',
        "annulus(1,2,3,4)",
        "galactic",
        "polygon(1,2,3,4,5,6,7)",
        "circle(nan,2,3)",
        "fk5;circle(1,95,3)",
    ],
)
def test_what_is_not_understood_is_refused_with_its_line(tmp_path, line):
    with pytest.raises(InputError, match=r"a\.reg, line 2: .* is no region that can be read"):
        masked(tmp_path, f"image\n{line}\n")


def test_regions_on_the_sky_need_a_wcs(tmp_path):
    with pytest.raises(InputError, match="no celestial WCS"):
        masked(tmp_path, "fk5;circle(30,60,0.01)", {})


def test_physical_coordinates_follow_the_cards_of_a_binned_cutout(tmp_path):
    cards = {"LTV1": -500.0, "LTV2": -100.0, "LTM1_1": 0.5, "LTM2_2": 0.5}
    expected = (np.abs(X - 30) < 5.5) & (np.abs(Y - 20) < 2.5)
    for text in ("physical; box(1060,240,22,10,0)", "box(1060,240,22,10,0)", "image; box(30,20,11,5,0)"):
        np.testing.assert_array_equal(masked(tmp_path, text, cards), expected)
