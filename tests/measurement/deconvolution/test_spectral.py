import numpy as np
import pytest

from shapedecon.algebra.indexing import to_square
from shapedecon.measurement.deconvolution.convolver import convolver_for
from shapedecon.measurement.deconvolution.grid import alpha_at
from shapedecon.measurement.deconvolution.spectral import matched_spectrum, spectral_projections
from shapedecon.measurement.deconvolution.store import empty_store
from tests.algebra.helpers import lopsided
from tests.measurement.helpers import PSF, convolved_in_pixels, design_matrix


@pytest.mark.parametrize(("node", "size"), [(22, 3.0), (40, 3.0), (61, 3.0), (61, 5.5)])
def test_the_stand_in_explains_as_much_chi2_as_a_dense_fit(node, size):
    rng = np.random.default_rng(node)
    pixels = 500 * convolved_in_pixels(lopsided(rng, 5, 2.2), PSF, (24.3, 22.8)) + rng.normal(size=(48, 48))
    convolver = convolver_for(to_square(PSF.coeffs), PSF.scale, empty_store())
    spectrum = matched_spectrum(pixels, convolver, 24.3, 22.8, size, 4)
    design = design_matrix(PSF, 4, alpha_at(float(node), PSF.scale), (24.3, 22.8), (48, 48))
    expected = np.linalg.qr(design)[0].T @ pixels.ravel()
    assert (spectrum.level > 0) == (size > 5)
    assert abs(spectral_projections(spectrum, convolver, 4, node)) == pytest.approx(abs(expected), abs=0.1)
