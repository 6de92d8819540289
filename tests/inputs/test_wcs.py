import galsim
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS, DistortionLookupTable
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
    """GalSim ignores the header's frame, which is FK5."""
    path = real_data / "decam/DECam_00154912_12_header.fits"
    reference = galsim.GSFitsWCS(str(path))
    expected = SkyCoord(*reference.toWorld(X, Y, units="deg"), unit="deg", frame="fk5").icrs
    wcs = read_wcs_file(path)[0]
    assert_allclose(wcs.to_sky(X, Y), [expected.ra.deg, expected.dec.deg], atol=1e-9, rtol=0)
    jacobians = [reference.jacobian(position).getMatrix() for position in map(galsim.PositionD, X, Y)]
    assert_allclose(wcs.jacobians(X, Y), jacobians, atol=1e-6)
    assert_allclose(wcs.to_pixel(*wcs.to_sky(X, Y)), [X, Y], atol=1e-5, rtol=0)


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


@pytest.mark.parametrize(
    ("cards", "frame"),
    [
        ({"CTYPE1": "GLON-TAN", "CTYPE2": "GLAT-TAN"}, {"frame": "galactic"}),
        ({"CTYPE1": "SLON-TAN", "CTYPE2": "SLAT-TAN"}, {"frame": "supergalactic"}),
        ({"CTYPE1": "ELON-TAN", "CTYPE2": "ELAT-TAN"}, {"frame": "barycentricmeanecliptic"}),
        ({"RADESYS": "FK5", "EQUINOX": 1975.0}, {"frame": "fk5", "equinox": "J1975"}),
        ({"RADECSYS": "FK4"}, {"frame": "fk4"}),
        ({"RADESYS": "FK4-NO-E", "EQUINOX": 1900}, {"frame": "fk4noeterms", "equinox": "B1900"}),
        ({"EPOCH": 1950.0}, {"frame": "fk4"}),
        ({"EQUINOX": "J2000"}, {"frame": "fk5"}),
        ({"RADESYS": "ICRS", "EQUINOX": "unknown"}, {"frame": "icrs"}),
    ],
)
def test_positions_and_north_are_icrs(cards, frame):
    def sky(x, y):
        return SkyCoord(*WCS(TAN).all_pix2world(x, y, 1), unit="deg", **frame).icrs

    wcs, expected = ours(TAN | cards), sky(X, Y)
    assert_allclose(wcs.to_sky(X, Y), [expected.ra.deg, expected.dec.deg], atol=1e-9, rtol=0)
    assert_allclose(wcs.to_pixel(*wcs.to_sky(X, Y)), [X, Y], atol=1e-5)
    east, north = expected.spherical_offsets_to(sky(X + 1, Y))
    assert_allclose(wcs.jacobians(X, Y)[:, :, 0].T, [-east.arcsec, north.arcsec], atol=1e-6)


MATRIX = {name: value for name, value in TAN.items() if name[:2] == "CD"}
NO_MATRIX = {name: value for name, value in TAN.items() if name not in MATRIX}
AS_PC = {name.replace("CD", "PC"): value for name, value in MATRIX.items()}
IN_ARCSEC = {name: 3600 * TAN[name] for name in (*MATRIX, "CRVAL1", "CRVAL2")}
SAME_WCS = {
    "stale PC": TAN | {"PC1_1": 1.0, "PC2_2": 1.0, "CDELT1": -1e-4, "CDELT2": 1e-4},
    "stale and malformed CROTA": TAN | {"CROTA2": "none", "CDELT1": -1e-4, "CDELT2": 1e-4},
    "stale SIP": SIP | TAN,
    "PC without CDELT": NO_MATRIX | AS_PC,
    "PC beside an empty CD": NO_MATRIX | AS_PC | dict.fromkeys(MATRIX, 0.0),
    "degree": TAN | {"CUNIT1": "degree", "CUNIT2": "Degrees"},
    "arcsec": TAN | IN_ARCSEC | {"CUNIT1": "arcsec", "CUNIT2": "ARCSEC"},
    "numbers as text": TAN | {"CRVAL1": str(TAN["CRVAL1"])},
    "a third axis": TAN | {"NAXIS": 3, "WCSAXES": 3, "CTYPE3": "FREQ", "CUNIT3": "parsnip", "CD3_3": 0},
    "malformed others": TAN | {"DATE-OBS": "last night", "MJD-OBS": "?", "CTYPE1A": 5, "CD1_1A": "x"},
    "cards without values": {"DATE-OBS": None} | TAN,
    "a wrong count of axes": TAN | {"WCSAXES": 99999, "NAXIS": 99999},
    "remains of a plate solution": TAN | {"PLTRAH": 2, "CNPIX1": 700, "AMDX1": 67.2},
    "absent tables": TAN | {"CPDIS1": "Lookup", "DP1": "EXTVER: 1", "D2IMDIS1": "Lookup"},
}


@pytest.mark.parametrize("name", SAME_WCS)
def test_other_ways_to_write_the_same_wcs(tmp_path, name):
    (tmp_path / "a.head").write_text("BAD CARD= 1.2.3 \xe9\n" + fits.Header(SAME_WCS[name]).tostring("\n"))
    assert_agrees(read_wcs_file(tmp_path / "a.head")[0], galsim.GSFitsWCS(header=galsim.FitsHeader(TAN)))


def test_distortion_tables(tmp_path):
    reference, random = WCS(SIP), np.random.default_rng(0)
    for name in ("cpdis1", "cpdis2", "det2im1"):
        shifts = random.normal(0, 0.3, (9, 5)).astype("f4")
        setattr(reference, name, DistortionLookupTable(shifts, (1, 1), (0, 0), (700, 700)))
    reference.to_fits(relax=True).writeto(tmp_path / "a.fits")
    wcs = read_wcs_file(tmp_path / "a.fits")[0]
    assert_allclose(wcs.to_sky(X, Y), reference.all_pix2world(X, Y, 1), atol=1e-9, rtol=0)
    assert_allclose(wcs.to_pixel(*wcs.to_sky(X, Y)), [X, Y], atol=1e-5)


@pytest.mark.parametrize("cards", [TAN, SIP, TPV, TAN | {"RADESYS": "FK4"}])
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
        {"CUNIT1": "mm"},
        {"RADESYS": "GAPPT"},
        {"EQUINOX": "19x0"},
        {"PV2_1": "broken"},
        {"CTYPE1": "RA---TNX", "CTYPE2": "DEC--TNX"},
        dict.fromkeys(MATRIX),
        {"CTYPE1": "RA---XYZ"},
        {"CD2_1": -4e-5, "CD2_2": 3e-5},
    ],
)
def test_a_broken_wcs_is_never_guessed(changes):
    with pytest.raises(InputError, match=r"input\.frame=pixel"):
        ours({name: value for name, value in (TAN | changes).items() if value is not None})
