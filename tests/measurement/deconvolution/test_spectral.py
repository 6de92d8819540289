import numpy as np
import pytest

from shapedecon.algebra.indexing import to_square
from shapedecon.measurement.deconvolution.convolver import convolver_for
from shapedecon.measurement.deconvolution.grid import alpha_at
from shapedecon.measurement.deconvolution.spectral import matched_spectrum, spectral_projections
from shapedecon.measurement.deconvolution.store import empty_store
from shapedecon.measurement.locate import Source
from shapedecon.measurement.stamp import prepare_stamp
from tests.algebra.helpers import lopsided
from tests.measurement.helpers import PSF, convolved_in_pixels, design_matrix


@pytest.mark.parametrize("node", [22, 40, 61])
def test_the_stand_in_explains_as_much_chi2_as_a_dense_fit(node):
    rng, none = np.random.default_rng(node), np.empty((0, 0))
    pixels = 500 * convolved_in_pixels(lopsided(rng, 5, 2.2), PSF, (24.3, 22.8)) + rng.normal(size=(48, 48))
    convolver = convolver_for(to_square(PSF.coeffs), PSF.scale, empty_store())
    matched = matched_spectrum(
        prepare_stamp(pixels, none, 1.0, none), convolver, Source(24.3, 22.8, 3.0, 40.0, 0), 4
    )
    design = design_matrix(PSF, 4, alpha_at(float(node), PSF.scale), (24.3, 22.8), (48, 48))
    expected = np.linalg.qr(design)[0].T @ pixels.ravel()
    assert abs(spectral_projections(matched, convolver, 4, node)) == pytest.approx(abs(expected), abs=0.1)
