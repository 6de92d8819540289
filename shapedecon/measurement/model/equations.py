"""The normal equations of one exposure. Those of several exposures would simply add."""

import math
from typing import NamedTuple

import numpy as np

from shapedecon.algebra.polar import Complexes
from shapedecon.jit import kernel
from shapedecon.measurement.fourier import waves
from shapedecon.measurement.model.spectra import LOG_FLUX, PARAMETERS, Basis, Spectra, U, V, model_spectra
from shapedecon.measurement.model.tables import Tables
from shapedecon.measurement.model.view import View, overlap
from shapedecon.measurement.stamp import Stamp
from shapedecon.measurement.whitening import REACH, whiten
from shapedecon.records import Floats

_STRIP_PIXELS = 4096  # drawn at a time, which bounds the memory


class Equations(NamedTuple):
    """For changes of the unknowns of `Spectra`, from the profile alone."""

    normal: Floats
    vector: Floats
    chi2: float  # of the profile
    pixels: int  # how many were fitted, if the fit was in pixels


@kernel
def equations_at(
    params: Floats, basis: Basis, stamp: Stamp, view: View, in_pixels: bool, tables: Tables
) -> Equations:
    """`in_pixels` heeds every weight, mask and edge. Otherwise the filled box counts as evenly weighted."""
    spectra, transfer = model_spectra(params, basis, view.k_u, view.k_v, tables), _moved_psf(params, view)
    if in_pixels:
        return _of_pixels(spectra, LOG_FLUX, transfer, stamp, view)
    return _of_spectrum(spectra, transfer, view)


@kernel
def reduced_chi2(
    params: Floats, basis: Basis, change: Floats, stamp: Stamp, view: View, tables: Tables
) -> float:
    """Of the whole model, over the unmasked pixels of the box."""
    spectra = model_spectra(params, basis, view.k_u, view.k_v, tables)
    parts = Spectra(np.zeros((1 + (basis.order > 0), view.k_u.size)), np.zeros(2, np.bool_))
    parts.odd[1] = True
    for j in range(LOG_FLUX, change.size):
        part, amount = parts.values[int(spectra.odd[j])], change[j] + (j == LOG_FLUX)
        for i in range(part.size):
            part[i] += amount * spectra.values[j, i]
    even = _of_pixels(parts, 0, _moved_psf(params, view), stamp, view)
    gain = 2.0 * even.vector[1] - even.normal[1, 1] if basis.order > 0 else 0.0  # from the odd part
    return (even.chi2 - gain) / max(even.pixels - PARAMETERS, 1)


@kernel
def _moved_psf(params: Floats, view: View) -> Complexes:
    """The spectrum of the PSF at the model's centre."""
    transfer = np.empty(view.k_u.size, np.complex128)
    for i in range(transfer.size):
        phase = view.k_u[i] * params[U] + view.k_v[i] * params[V]
        transfer[i] = view.transfer[i] * complex(math.cos(phase), -math.sin(phase))
    return transfer


@kernel
def _of_spectrum(spectra: Spectra, transfer: Complexes, view: View) -> Equations:
    """With the phase of `transfer` taken off the data, even modes fit its real part and odd ones the rest."""
    unknowns, size = spectra.values.shape
    design, gains = np.empty((unknowns + 2, size)), np.empty(size)
    real, imaginary = unknowns, unknowns + 1
    for i in range(size):
        modulus = math.sqrt(transfer[i].real ** 2 + transfer[i].imag ** 2) + 1e-100
        turned = view.data[i] * transfer[i].conjugate() * (view.root_weight[i] / modulus)
        gains[i] = modulus * view.root_weight[i]
        design[real, i] = turned.real - gains[i] * spectra.values[LOG_FLUX, i]
        design[imaginary, i] = -turned.imag
    for j in range(unknowns):
        for i in range(size):
            design[j, i] = gains[i] * spectra.values[j, i]
    gram = np.dot(design, design.T.copy())
    normal, vector = np.empty((unknowns, unknowns)), np.empty(unknowns)
    for j in range(unknowns):
        vector[j] = gram[j, imaginary if spectra.odd[j] else real]
        for i in range(unknowns):
            normal[j, i] = gram[j, i] if spectra.odd[i] == spectra.odd[j] else 0.0
    return Equations(normal, vector, gram[real, real] + gram[imaginary, imaginary], 0)


@kernel
def _of_pixels(spectra: Spectra, model: int, transfer: Complexes, stamp: Stamp, view: View) -> Equations:
    """The residual is the stamp less the image of spectrum number `model`."""
    (ny, nx), box, unknowns = stamp.data.shape, view.box, len(spectra.values)
    # The whitening filter works on whole rows, and looks back over some.
    left, right = (0, nx) if stamp.taps.size else overlap(box.x, box.half, nx)
    (bottom, top), width, step = overlap(box.y, box.half, ny), right - left, math.pi / box.half
    amplitudes = _wave_amplitudes(spectra, transfer, view)
    along_x = waves(width, box.x - left, step, view.nodes)
    normal, vector, chi2, count = np.zeros((unknowns, unknowns)), np.zeros(unknowns), 0.0, 0
    rows = max(_STRIP_PIXELS // width, 4 * REACH)
    for first in range(bottom, top, rows):
        start, last = max(first - REACH, 0) if stamp.taps.size else first, min(first + rows, top)
        along_y = waves(last - start, box.y - start, step, view.nodes).T.copy()
        roots = np.ones((last - start) * width)
        for y in range(start, last if stamp.root_weight.size else start):
            for x in range(width):
                roots[(y - start) * width + x] = stamp.root_weight[y, left + x]
        design = np.empty((unknowns, roots.size))
        for j in range(unknowns):
            image = np.dot(np.dot(along_y, amplitudes[j]), along_x).reshape(roots.size)
            for i in range(roots.size):
                design[j, i] = roots[i] * image[i]
        if stamp.taps.size:
            design = whiten(stamp.taps, nx, design, start * nx, first * nx)
        residual = np.empty(design.shape[1])
        for y in range(first, last):
            for x in range(width):
                pixel = (y - first) * width + x
                residual[pixel] = stamp.white[y, left + x] - design[model, pixel]
                count += roots[(y - start) * width + x] > 0.0
        gram, projections = np.dot(design, design.T), np.dot(design, residual)
        chi2 += np.dot(residual, residual)
        for j in range(unknowns):
            vector[j] += projections[j]
            for i in range(unknowns):
                normal[j, i] += gram[j, i]
    return Equations(normal, vector, chi2, count)


@kernel
def _wave_amplitudes(spectra: Spectra, transfer: Complexes, view: View) -> Floats:
    """Each unknown's image as [unknown, wave along y, wave along x], in the order of `waves`."""
    nodes, unit = view.nodes, 0.5 / view.box.half**2
    amplitudes = np.zeros((len(spectra.values), 2 * nodes, 2 * nodes))
    for i in range(transfer.size):
        row, u = divmod(view.cells[i], nodes)
        v, sign = (row - nodes, 1.0) if row >= nodes else (nodes - 1 - row, -1.0)
        for j in range(len(amplitudes)):
            value = transfer[i] * (unit * spectra.values[j, i])
            real, imaginary = (value.imag, -value.real) if spectra.odd[j] else (value.real, value.imag)
            amplitudes[j, v, u] += real
            amplitudes[j, v, nodes + u] -= imaginary
            amplitudes[j, nodes + v, u] -= sign * imaginary
            amplitudes[j, nodes + v, nodes + u] -= sign * real
    return amplitudes
