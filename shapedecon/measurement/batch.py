"""The compiled pass over a batch of stamps."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from shapedecon.flags import CalFlag, Flag, ModelFlag, Warn
from shapedecon.jit import kernel
from shapedecon.measurement.calibration.galaxy import find_stamp_peaks
from shapedecon.measurement.calibration.noise import mix
from shapedecon.measurement.calibration.weight import Weighting
from shapedecon.measurement.calibration.window import make_window, no_window
from shapedecon.measurement.deconvolution.convolver import convolver_for
from shapedecon.measurement.deconvolution.galaxy import deconvolve
from shapedecon.measurement.deconvolution.order_choice import FitOptions
from shapedecon.measurement.deconvolution.store import Store
from shapedecon.measurement.frame import PIXEL_FRAME, frame_of, sky_stokes
from shapedecon.measurement.locate import locate
from shapedecon.measurement.model.galaxy import fit_model
from shapedecon.measurement.model.tables import Tables
from shapedecon.measurement.psf_table import PsfTable, load_psf
from shapedecon.measurement.stamp import prepare_stamp
from shapedecon.records import Floats, Integers, Table

_NO_DATA, _NO_PSF, _BAD_JACOBIAN = int(Flag.NO_DATA), int(Flag.NO_PSF), int(Flag.BAD_JACOBIAN)
_MASKED, _NOISE_ESTIMATED = int(Warn.MASKED), int(Warn.NOISE_ESTIMATED)
_CAL_NO_DATA = int(CalFlag.NO_DATA)
_MODEL_NO_DATA, _NO_SOURCE = int(ModelFlag.NO_DATA), int(ModelFlag.NO_SOURCE)


class Inputs(NamedTuple):
    """A `StampBatch` for kernels, with what was decided for each object."""

    pixels: Floats
    weights: Floats  # empty if there are none
    offsets: Integers
    shapes: Integers
    x: Floats
    y: Floats
    noise: Floats
    jacobians: Floats  # empty in the pixel frame
    keys: NDArray[np.uint64]  # from the IDs
    psf_rows: Integers
    sequence: Integers  # the order of work, which keeps objects with one PSF together
    orders: Integers
    alpha_max: Floats
    priors: Table  # of the elliptical model; empty if it is not to be fitted


class Options(NamedTuple):
    deconvolve: bool
    fit: FitOptions
    tables: Tables
    calibrate: bool
    window_scale: float
    weighting: Weighting
    seed: np.uint64
    correlation: Floats  # empty for independent pixels
    gain: float  # infinite if unknown
    mask_flat: bool


@kernel
def measure_batch(
    inputs: Inputs,
    table: PsfTable,
    options: Options,
    store: Store,
    rows: Table,
    coeffs: Floats,
    errors: Floats,
    peaks: Table,
) -> None:
    """Fill `rows`, `coeffs` and `errors`, which arrive as NaN, and each object's row of `peaks`."""
    psf_row, frame = -1, PIXEL_FRAME
    psf = load_psf(table, psf_row)
    convolver = convolver_for(psf.square, psf.beta, store)
    window, window_for = no_window(), (-1, 1.0, 0.0)
    for index in inputs.sequence:
        row: Any = rows[index]
        start, stop = inputs.offsets[index], inputs.offsets[index + 1]
        ny, nx = inputs.shapes[index, 0], inputs.shapes[index, 1]
        weights = inputs.weights[start:stop].reshape(ny, nx) if inputs.weights.size else np.empty((0, 0))
        pixels = inputs.pixels[start:stop].reshape(ny, nx)
        stamp = prepare_stamp(
            pixels, weights, inputs.noise[index], options.correlation, options.gain, options.mask_flat
        )
        if inputs.psf_rows[index] != psf_row:
            psf_row = inputs.psf_rows[index]
            psf = load_psf(table, psf_row)
            convolver = convolver_for(psf.square, psf.beta, store)
        if inputs.jacobians.size:
            frame = frame_of(inputs.jacobians[index])
        trace, plus, cross = sky_stokes(frame, *psf.moments)
        row.PSF_E1, row.PSF_E2 = plus / trace, cross / trace
        row.PSF_SIZE = math.sqrt(0.5 * math.sqrt(trace * trace - plus * plus - cross * cross))
        unusable = _NO_DATA * (stamp.good == 0) | _NO_PSF * (psf.square.size == 0)
        row.FLAGS = unusable = unusable | _BAD_JACOBIAN * math.isnan(frame.stretch)
        if options.calibrate and unusable:
            row.CAL_FLAGS = _CAL_NO_DATA
        if inputs.priors.size:
            row.MODEL_FLAGS = _MODEL_NO_DATA if unusable else _NO_SOURCE
        if stamp.good == 0:
            continue

        x, y = inputs.x[index], inputs.y[index]
        source = locate(stamp, x, y, options.correlation)
        row.FLAGS |= source.flags
        row.WARNINGS = _MASKED * (stamp.good < ny * nx) | _NOISE_ESTIMATED * stamp.noise_estimated
        row.SNR, row.SIZE, row.NOISE = source.snr, source.size, stamp.noise
        if inputs.priors.size and row.FLAGS == 0:
            fit_model(
                stamp, source, psf, frame, options.correlation, inputs.priors[index], options.tables, row
            )
        if options.deconvolve and row.FLAGS == 0:
            guess, alpha_max = inputs.orders[index], inputs.alpha_max[index]
            values, sigmas = deconvolve(
                stamp, source, convolver, 0.5 * trace, frame, options.fit, guess, alpha_max, row
            )
            for mode in range(coeffs.shape[1] if values.size else 0):
                coeffs[index, mode] = values[mode] if mode < values.size else 0.0
                errors[index, mode] = sigmas[mode] if mode < values.size else 0.0
        if options.calibrate and not unusable:
            if window_for != (psf_row, frame.stretch, frame.skew):
                window_for = (psf_row, frame.stretch, frame.skew)
                window = make_window(psf.image, options.window_scale, frame, options.correlation)
            key = mix(mix(options.seed, np.uint64(0)), inputs.keys[index])
            row.CAL_FLAGS = find_stamp_peaks(
                stamp, source, x, y, psf.image, window, frame, options.weighting, key, peaks[index]
            )
