import numpy as np
import pytest
from numpy.testing import assert_array_equal

from shapedecon.errors import InputError
from shapedecon.inputs.correlation import read_correlation
from tests.inputs.samples import blob, image_file

FUNCTION = np.array([[0.5, 1, 0], [2, 6, 2], [0, 1, 0.5]])


@pytest.mark.parametrize(
    "stored",
    [
        FUNCTION,
        np.pad(FUNCTION, (1, 0)),
        np.pad(FUNCTION, (0, 1)),
        np.fft.ifftshift(np.pad(FUNCTION, (1, 0))),
    ],
)
def test_zero_lag_is_found_in_odd_even_and_wrapped_images(tmp_path, stored):
    assert_array_equal(read_correlation(image_file(tmp_path / "a.fits", stored)), FUNCTION)


@pytest.mark.parametrize(
    ("stored", "message"),
    [
        (blob((9, 9), 2, 4), "off the centre"),
        (np.triu(FUNCTION), "opposite lags"),
        (-FUNCTION, "no positive variance"),
        (FUNCTION * np.nan, "not finite"),
        (np.ones((2, 3, 3)), "not one image"),
    ],
)
def test_other_images_are_refused(tmp_path, stored, message):
    with pytest.raises(InputError, match=message):
        read_correlation(image_file(tmp_path / "a.fits", stored))
