import galsim
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

from shapedecon.errors import InputError
from shapedecon.fits.header import Header
from shapedecon.inputs.wcs import read_wcs, read_wcs_file
from tests.inputs.samples import TAN

X, Y = np.array([[1.0, 700.5, 2048.0, 30.25], [1.0, 1900.0, 4096.0, 3000.0]])
SIP = TAN | {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "A_ORDER": 2, "B_ORDER": 2}
SIP |= {"A_2_0": 4e-6, "A_1_1": -2e-6, "B_0_2": 3e-6}
TPV = TAN | {
    "CTYPE1": "RA---TPV",
    "CTYPE2": "DEC--TPV",
    "PV1_1": 1.02,
    "PV1_5": 0.05,
    "PV2_1": 0.99,
    "PV2_4": -0.04,
}
TURNED = {name: value for name, value in TAN.items() if name[:2] != "CD"} | {
    "CDELT1": -5e-5,
    "CDELT2": 5e-5,
    "CROTA2": 20.0,
}


def ours(cards):
    return read_wcs(Header(fits.Header(cards).tostring(), "a.fits"))


def assert_agrees(wcs, reference):
    ra, dec = wcs.to_sky(X, Y)
    expected_ra, expected_dec = reference.toWorld(X, Y, units="deg")
    assert_allclose(((ra - expected_ra + 180) % 360 - 180) * np.cos(np.radians(dec)), 0, atol=1e-9)
    assert_allclose(dec, expected_dec, atol=1e-9, rtol=0)
    for jacobian, position in zip(wcs.jacobians(X, Y), map(galsim.PositionD, X, Y), strict=True):
        assert_allclose(jacobian, reference.jacobian(position).getMatrix(), atol=1e-6)
    assert_allclose(wcs.to_pixel(ra, dec), [X, Y], atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    "cards", [TAN, SIP, TPV, TAN | {"CRVAL1": 0.001}, TAN | {"CD1_1": 4e-5, "CD2_1": -3e-5}]
)
def test_agrees_with_galsim(cards):
    assert_agrees(ours(cards), galsim.GSFitsWCS(header=galsim.FitsHeader(cards)))


def test_the_decam_distortion(real_data):
    path = real_data / "decam/DECam_00154912_12_header.fits"
    assert_agrees(read_wcs_file(path)[0], galsim.GSFitsWCS(str(path)))


def test_north_up_and_east_left_is_the_pixel_frame_and_crota_turns_it():
    reference = np.array([40.0]), np.array([60.0])
    assert_allclose(ours(TURNED | {"CROTA2": 0.0}).jacobians(*reference)[0], 0.18 * np.eye(2), atol=1e-7)
    cos, sin = np.cos(np.radians(20)), np.sin(np.radians(20))
    assert_allclose(
        ours(TURNED).jacobians(*reference)[0], 0.18 * np.array([[cos, sin], [-sin, cos]]), atol=1e-7
    )


def test_scamp_text_headers_with_tan_for_tpv(tmp_path):
    text = fits.Header(TPV | {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}).tostring("\n", padding=False)
    (tmp_path / "a.head").write_text(f"{text}\n{text}\n")
    _, second = read_wcs_file(tmp_path / "a.head")
    assert_array_equal(second.jacobians(X, Y), ours(TPV).jacobians(X, Y))


def test_galactic_axes_give_equatorial_positions():
    wcs = ours(TAN | {"CTYPE1": "GLON-TAN", "CTYPE2": "GLAT-TAN"})
    expected = SkyCoord(30, -50, unit="deg", frame="galactic").icrs
    assert_allclose(
        np.ravel(wcs.to_sky(np.array([40.0]), np.array([60.0]))), [expected.ra.deg, expected.dec.deg]
    )
    assert_allclose(wcs.to_pixel(*wcs.to_sky(X, Y)), [X, Y], atol=1e-5)


@pytest.mark.parametrize("cards", [TAN, SIP, TPV])
def test_inversion_does_not_depend_on_the_batch(cards):
    wcs, random = ours(cards), np.random.default_rng(0)
    ra, dec = wcs.to_sky(*random.uniform(1, 4000, (2, 37)))
    ra[:4], dec[:4] = [np.nan, 210, 30, 90], [0, 50, 100, -20]
    together = np.array(wcs.to_pixel(ra, dec))
    assert_array_equal(np.hstack([wcs.to_pixel(ra[[row]], dec[[row]]) for row in range(37)]), together)
    assert np.isnan(together[:, :3]).all() and np.isfinite(together[:, 4:]).all()


@pytest.mark.parametrize(
    "changes",
    [
        {"CD1_1": "broken"},
        {"CRPIX2": None},
        {"CD2_1": 0, "CD2_2": 0},
        {"CTYPE2": "WAVE"},
        {"CTYPE1": "RA---XYZ"},
        {"CD2_1": -4e-5, "CD2_2": 3e-5},
    ],
)
def test_a_broken_wcs_is_never_guessed(changes):
    with pytest.raises(InputError, match=r"input\.frame=pixel"):
        ours({name: value for name, value in (TAN | changes).items() if value is not None})
