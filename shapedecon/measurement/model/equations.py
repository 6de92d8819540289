"""The normal equations of one exposure. Those of several exposures would simply add."""

from typing import NamedTuple

import numpy as np

from shapedecon.jit import kernel
from shapedecon.jit.elementary import cos_and_sin
from shapedecon.jit.lanes import LANES, Lanes, fma, load, store
from shapedecon.jit.matrices import dot, empty_matrix, multiply, product, transposed
from shapedecon.measurement.model.spectra import LOG_FLUX, Basis, Spectra, U, V, model_spectra
from shapedecon.measurement.model.tables import Tables
from shapedecon.measurement.model.view import BACK_IMAG, BACK_REAL, DATA_IMAG, DATA_REAL, K_U, K_V, View
from shapedecon.measurement.pixels.drawn import Series, add_drawn
from shapedecon.records import Floats

_EVEN, _ODD = range(2)


class Equations(NamedTuple):
    """For changes of the unknowns of `Spectra`, from the profile alone."""

    normal: Floats
    vector: Floats
    chi2: float  # of the profile, over the box


@kernel
def equations_at(params: Floats, basis: Basis, view: View, in_pixels: bool, tables: Tables) -> Equations:
    """`in_pixels` heeds every weight, mask and edge. Otherwise the filled box counts as evenly weighted."""
    spectra = model_spectra(params, basis, view.cells, tables)
    columns, (cos, sin) = transposed(spectra.values), _centre_phases(params, view.cells)
    last = columns.shape[1] - 1  # the residual's place among the scalar products
    gram = empty_matrix(last + 1, last + 1)
    if view.hidden or not in_pixels:
        _set_spectral_products(gram, spectra, columns, cos, sin, view)
    else:
        gram.fill(0.0)
    if in_pixels and view.pixels.rows.size:
        series = _as_waves(columns, spectra.odd, cos, sin, view)
        add_drawn(
            gram, -1.0 / view.variance if view.hidden else 1.0, series, view.waves, view.waves, view.pixels
        )
    normal, vector = np.empty((spectra.unknowns, spectra.unknowns)), np.empty(spectra.unknowns)
    for j in range(spectra.unknowns):
        vector[j] = gram[j, last]
        for i in range(j + 1):
            normal[j, i] = normal[i, j] = gram[i, j]
    return Equations(normal, vector, gram[last, last])


@kernel
def _centre_phases(params: Floats, cells: Floats) -> tuple[Floats, Floats]:
    """The cosine and the sine of each wave at the model's centre."""
    phases = empty_matrix(2, cells.shape[1])
    for i in range(0, cells.shape[1], LANES):
        cos, sin = cos_and_sin(fma(params[U], load(cells, (K_U, i)), params[V] * load(cells, (K_V, i))))
        store(phases, (0, i), cos)
        store(phases, (1, i), sin)
    return phases[0], phases[1]


@kernel
def _set_spectral_products(
    gram: Floats, spectra: Spectra, columns: Floats, cos: Floats, sin: Floats, view: View
) -> None:
    """About the model's centre, even modes fit the data's real part and odd ones the rest."""
    residuals, last = empty_matrix(2, cos.size), len(gram) - 1
    for i in range(0, cos.size, LANES):
        real, imaginary = load(view.cells, (DATA_REAL, i)), load(view.cells, (DATA_IMAG, i))
        profile = load(spectra.values, (LOG_FLUX, i))
        store(residuals, (_EVEN, i), real * load(cos, i) - fma(imaginary, load(sin, i), profile))
        store(residuals, (_ODD, i), -1.0 * fma(real, load(sin, i), imaginary * load(cos, i)))
    multiply(gram, spectra.values, columns, False, 1.0, True)
    projections = product(residuals, columns)
    for j in range(spectra.unknowns):
        for i in range(0, last, LANES):
            alike = load(spectra.odd, i) if spectra.odd[j] else 1.0 - load(spectra.odd, i)
            store(gram, (j, i), alike * load(gram, (j, i)))
        gram[j, last] = projections[_ODD if spectra.odd[j] else _EVEN, j]
    gram[last, last] = view.beyond + dot(residuals.reshape(residuals.size), residuals.reshape(residuals.size))


@kernel
def _as_waves(columns: Floats, odd: Floats, cos: Floats, sin: Floats, view: View) -> Series:
    """The images of the spectra in `columns`. A pair of wavenumbers makes four products of waves."""
    amplitudes, starts, cells = empty_matrix(2 * len(columns), columns.shape[1]), view.starts, view.cells
    backs = np.empty(cos.size, np.complex128)
    for i in range(cos.size):
        backs[i] = complex(cells[BACK_REAL, i], cells[BACK_IMAG, i]) * complex(cos[i], -sin[i])
    for wave in range(0, starts.size - 1, 2):
        for j in range(0, starts[wave + 1] - starts[wave], 2):
            cell, of_cos, of_sin = starts[wave] // 2 + j, starts[wave] + j, starts[wave + 1] + j
            for i in range(0, columns.shape[1], LANES):
                up_real, up_imag = _times(backs[cell], load(columns, (cell, i)), load(odd, i))
                down_real, down_imag = _times(backs[cell + 1], load(columns, (cell + 1, i)), load(odd, i))
                store(amplitudes, (of_cos, i), up_real + down_real)
                store(amplitudes, (of_cos + 1, i), down_imag - up_imag)
                store(amplitudes, (of_sin, i), -1.0 * (up_imag + down_imag))
                store(amplitudes, (of_sin + 1, i), down_real - up_real)
    return Series(amplitudes, starts)


@kernel
def _times(factor: complex, values: Lanes, odd: Lanes) -> tuple[Lanes, Lanes]:
    """The real and the imaginary part of `factor` times a spectrum, which is -i `values` where it is odd."""
    real, imaginary = values - odd * values, odd * values
    return fma(factor.real, real, factor.imag * imaginary), fma(factor.imag, real, -factor.real * imaginary)
