import numpy as np
import pytest
from astropy import units
from astropy.nddata import (
    CCDData,
    InverseVariance,
    NDData,
    StdDevUncertainty,
    UnknownUncertainty,
    VarianceUncertainty,
)
from astropy.table import MaskedColumn
from astropy.utils.masked import Masked
from astropy.wcs import WCS

from shapedecon import deconvolve, load_config
from shapedecon.errors import InputError
from shapedecon.inputs.arrays import plain_array
from tests.measurement.helpers import MOFFAT, draw

PSF_IMAGE = draw(MOFFAT)
STAMPS = 3000 * draw(MOFFAT.dilate(1.4)) + np.random.default_rng(1).normal(0, 2, (2, 48, 48))
VALUES = np.arange(6).reshape(2, 3)
MASK = VALUES == 4
MASKED = {
    "numpy.ma": np.ma.array(VALUES, mask=MASK),
    "numpy.ma of a Quantity": np.ma.array(VALUES * units.Jy, mask=MASK),
    "Masked": Masked(VALUES, mask=MASK),
    "Masked Quantity": Masked(VALUES * units.Jy, mask=MASK),
    "CCDData": CCDData(VALUES, mask=MASK, unit="Jy"),
    "NDData with mask bits": NDData(VALUES, mask=8 * MASK),
    "MaskedColumn": MaskedColumn(VALUES, mask=MASK, unit="Jy"),
}


@pytest.mark.parametrize("kind", MASKED)
def test_masked_values_become_nan(kind):
    expected = np.where(MASK, np.nan, VALUES)
    found = plain_array(MASKED[kind], "stamps")
    assert type(found) is np.ndarray and found.dtype == np.float64
    np.testing.assert_array_equal(found, expected)
    np.testing.assert_array_equal(plain_array([MASKED[kind], VALUES], "stamps"), [expected, VALUES])
    if "Quantity" in kind or kind in ("CCDData", "MaskedColumn"):
        np.testing.assert_allclose(plain_array(MASKED[kind], "noise", units.mJy), 1000 * expected)


def test_the_callers_array_is_left_alone():
    values = np.ones(3)
    plain_array(np.ma.array(values, mask=[0, 1, 0]), "stamps")
    assert values.tolist() == [1, 1, 1]


def test_a_list_takes_its_first_unit():
    np.testing.assert_allclose(plain_array([2 * units.Jy, 500 * units.mJy, 3.0], "noise"), [2, 0.5, 3])


@pytest.mark.parametrize(
    ("value", "words"),
    [
        ([np.ones(2), np.ones(3)], "one shape"),
        ("text", "real numbers"),
        (np.ones(2, complex), "complex"),
        ([1 * units.Jy, 1 * units.s], "'s' cannot be converted to 'Jy'"),
    ],
)
def test_what_is_no_array_is_refused(value, words):
    with pytest.raises(InputError, match=words):
        plain_array(value, "stamps")


def measured(stamps, psf=PSF_IMAGE, **arguments):
    rows = deconvolve(stamps, psf, order=2, **arguments)
    return np.array([rows[name] for name in ("FLUX", "NOISE", "G1_ERR", "CAL_E1", "WARNINGS")])


def test_deconvolve_honours_masks_and_units():
    hot, psf_hot = np.zeros((2, *STAMPS.shape), bool)
    hot[:, 25, 27] = psf_hot[0, 22, 24] = True
    expected = pytest.approx(measured(np.where(hot, np.nan, STAMPS), noise=2.0), rel=1e-6)
    spoilt, jansky = STAMPS + 6000 * hot, units.Jy
    assert measured(np.ma.array(spoilt, mask=hot), noise=2.0) == expected
    assert measured(spoilt, weights=Masked(np.full(hot.shape, 0.25), mask=hot)) == expected
    assert measured(Masked(spoilt * jansky, mask=hot), noise=2000 * units.mJy) == expected
    assert measured(spoilt * jansky, weights=0.25e-6 * ~hot / units.mJy**2) == expected
    for uncertainty in (
        StdDevUncertainty(np.full((48, 48), 2000.0), unit="mJy"),
        VarianceUncertainty(np.full((48, 48), 4.0)),
        InverseVariance(np.full((48, 48), 0.25)),
    ):
        ccds = [CCDData(pixels, mask=hot[0], unit=jansky, uncertainty=uncertainty) for pixels in spoilt]
        assert measured(ccds) == expected
    psf = np.ma.array(PSF_IMAGE + psf_hot[0], mask=psf_hot[0])
    assert measured(STAMPS, psf, noise=2.0) == pytest.approx(measured(STAMPS, psf.filled(np.nan), noise=2.0))
    assert measured(STAMPS, noise=np.ma.masked_all(2)) == pytest.approx(measured(STAMPS))


@pytest.mark.parametrize(
    ("stamps", "arguments", "words"),
    [
        (STAMPS * units.Jy, {"noise": 2 * units.s}, "noise: the unit 's' cannot be converted to 'Jy'"),
        (STAMPS * units.Jy, {"weights": 2 / units.Jy}, "weights: the unit '1 / Jy' cannot"),
        (STAMPS, {"noise": 2 * units.Jy}, "the stamps have none"),
        (STAMPS, {"x": 2 * units.arcsec}, "x: the unit 'arcsec' cannot"),
        (STAMPS, {"noise": np.ones((48, 48))}, "as `weights`"),
        (STAMPS, {"ids": [1]}, "1 for 2 stamps"),
        (NDData(STAMPS, uncertainty=UnknownUncertainty(STAMPS)), {}, "no known kind"),
    ],
)
def test_deconvolve_refuses_what_does_not_go_with_the_stamps(stamps, arguments, words):
    with pytest.raises(InputError, match=words):
        measured(stamps, **arguments)


def test_a_psf_whose_wcs_has_other_pixels_is_refused():
    def on_pixels(data, arcsec):
        cards = {
            "CTYPE1": "RA---TAN",
            "CTYPE2": "DEC--TAN",
            "CDELT1": -arcsec / 3600,
            "CDELT2": arcsec / 3600,
        }
        return NDData(data, wcs=WCS(cards))

    stamp = on_pixels(STAMPS[0], 0.2)
    assert deconvolve(stamp, on_pixels(PSF_IMAGE, 0.2), order=2, noise=2)["FLAGS"] == 0
    with pytest.raises(InputError, match="another size or direction"):
        deconvolve(stamp, on_pixels(PSF_IMAGE, 0.168), order=2, noise=2)


def test_keys_that_describe_files_get_a_warning(caplog):
    deconvolve(STAMPS, PSF_IMAGE, order=2, noise=2, config=load_config(overrides=["psf.oversampling=2"]))
    assert "does not apply psf.oversampling" in caplog.text and "input." not in caplog.text
