import numpy as np
import pytest
from astropy import units
from astropy.nddata import CCDData, NDData
from astropy.table import MaskedColumn
from astropy.utils.masked import Masked

from shapedecon.errors import InputError
from shapedecon.measurement.array_input import plain_array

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
