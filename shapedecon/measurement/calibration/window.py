"""Deconvolve the window, not the galaxy: dividing by the PSF gives the true galaxy's modes."""

import math
from typing import NamedTuple

import numpy as np

from shapedecon.algebra.polar import Complexes
from shapedecon.jit import kernel
from shapedecon.measurement.calibration.terms import ORDERS
from shapedecon.measurement.fourier import HALF_BOX, NODES, STEP, WAVENUMBERS, transform
from shapedecon.measurement.frame import Frame
from shapedecon.measurement.tables.psf_table import PsfImage
from shapedecon.records import Floats

# The share of the window that may lie at frequencies which the PSF or the pixels do not pass.
MAX_LOSS = 3e-4
_LOWEST_TRANSFER = 1e-4
_ADDED_SHARE = 0.15  # of the noise's power, beyond what it takes to make the noise symmetric

_RADII_SQUARED = np.add.outer(WAVENUMBERS**2, WAVENUMBERS[NODES:] ** 2)
_IN_DISC = _RADII_SQUARED < (STEP * NODES) ** 2
_GAUSSIAN = np.exp(-0.5 * _RADII_SQUARED) / math.sqrt(math.pi)
# For each order of an estimate, an envelope of the modes that its response uses.
_ENVELOPES = np.array(
    [_GAUSSIAN * (1.0 + (_RADII_SQUARED / 2) ** (n // 2 + 1) / math.factorial(n // 2 + 1)) for n in ORDERS]
)
_ENVELOPE_SUMS = _ENVELOPES.sum(axis=(1, 2))
_MAX_HIGH_GAIN = 60.0  # noisier modes of order 4 or 6 would do more harm than good


class Window(NamedTuple):
    scale: float
    inverse: Complexes  # of the PSF's spectrum
    noise_filter: Complexes  # the same, times the noise's amplitude spectrum
    added: Floats  # amplitudes of just enough noise to make that symmetric
    removed: Floats  # and of what the responsive modes then lose
    flux_noise: float  # rms of mode (0, 0) for unit pixel noise
    loss: float
    noise_gain: float  # rms of the order-4 envelope over that of mode (0, 0)
    order: int  # the highest that an estimate can use with this PSF


@kernel
def no_window() -> Window:
    nothing, none = np.empty((0, 0), np.complex128), np.empty((0, 0))
    return Window(math.nan, nothing, nothing, none, none, math.nan, 1.0, math.nan, 0)


@kernel
def make_window(psf: PsfImage, scale: float, frame: Frame, correlation: Floats) -> Window:
    inverse = transform(psf.pixels, psf.x, psf.y, scale / psf.sampling, frame)
    noise_filter = np.ones((2 * NODES, NODES), np.complex128)
    if correlation.size:
        middle = float(correlation.shape[0] // 2)
        noise_filter = transform(correlation, middle, middle, scale, frame)
    flux = psf.pixels.sum()
    floor = lowest_transfer(psf, scale)
    nyquist = math.pi * scale / max(psf.sampling, 1.0)
    flux_variance, lost, variances = 0.0, np.zeros(len(ORDERS)), np.zeros(len(ORDERS))
    for v in range(2 * NODES):
        for u in range(NODES):
            k_u, k_v, transfer = WAVENUMBERS[NODES + u], WAVENUMBERS[v], inverse[v, u] * (1.0 / flux)
            power = transfer.real**2 + transfer.imag**2
            sampled = max(k_u * frame.stretch, abs(k_u * frame.skew + k_v / frame.stretch)) < nyquist
            if _IN_DISC[v, u] and sampled and power > floor * floor:
                noise_power = max(noise_filter[v, u].real, 0.0)
                inverse[v, u] = transfer.conjugate() * (1.0 / power)
                noise_filter[v, u] = inverse[v, u] * math.sqrt(noise_power)
                flux_variance += _GAUSSIAN[v, u] ** 2 * noise_power / power
                for level in range(len(ORDERS)):
                    variances[level] += _ENVELOPES[level, v, u] ** 2 * noise_power / power
            else:
                inverse[v, u] = noise_filter[v, u] = 0.0
                for level in range(len(ORDERS)):
                    lost[level] += _ENVELOPES[level, v, u] / _ENVELOPE_SUMS[level]
    order = ORDERS[0]
    for level in range(1, len(ORDERS)):
        if lost[level] <= MAX_LOSS and variances[level] < _MAX_HIGH_GAIN**2 * flux_variance:
            order = ORDERS[level]
    flux_noise, gain = STEP * math.sqrt(2.0 * flux_variance), math.sqrt(variances[0] / flux_variance)
    added, removed = _just_enough(noise_filter)
    return Window(scale, inverse, noise_filter, added, removed, flux_noise, lost[0], gain, order)


@kernel
def added_power(power: float, turned: float) -> float:
    """With this much added, the power is the same at k and at k turned by 90 degrees on the sky."""
    return max(turned - power, 0.0) + 0.5 * _ADDED_SHARE * (power + turned)


@kernel
def _just_enough(noise_filter: Complexes) -> tuple[Floats, Floats]:
    added, removed = np.zeros(noise_filter.shape), np.zeros(noise_filter.shape)
    for v in range(2 * NODES):
        for u in range(NODES):
            turned_v, turned_u = (NODES - 1 - u, v - NODES) if v >= NODES else (NODES + u, NODES - 1 - v)
            own, turned = noise_filter[v, u], noise_filter[turned_v, turned_u]
            power = own.real**2 + own.imag**2
            amplitude = math.sqrt(added_power(power, turned.real**2 + turned.imag**2))
            if amplitude > 0.0:
                added[v, u], removed[v, u] = amplitude, power / amplitude
    return added, removed


@kernel
def lowest_transfer(psf: PsfImage, scale: float) -> float:
    """Frequencies at which the PSF passes less than this count as lost."""
    ripple = _spectrum_error(psf, HALF_BOX * scale / psf.sampling) / psf.pixels.sum()
    return max(_LOWEST_TRANSFER, 2.0 * ripple)


@kernel
def _spectrum_error(psf: PsfImage, half_box: float) -> float:
    """The ripple that noise, or cutting off the wings, leaves in the spectrum: judged from the rim."""
    ny, nx = psf.pixels.shape
    left, right = max(math.ceil(psf.x - half_box), 0), min(math.floor(psf.x + half_box), nx - 1)
    bottom, top = max(math.ceil(psf.y - half_box), 0), min(math.floor(psf.y + half_box), ny - 1)
    squares = 0.0
    for x in range(left, right + 1):
        squares += psf.pixels[bottom, x] ** 2 + psf.pixels[top, x] ** 2
    for y in range(bottom, top + 1):
        squares += psf.pixels[y, left] ** 2 + psf.pixels[y, right] ** 2
    width, height = right - left + 1, top - bottom + 1
    return math.sqrt(squares / (2 * (width + height)) * width * height)
