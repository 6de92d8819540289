"""Calibrate one galaxy, and write its part of the catalogue row."""

import math
from typing import Any

import numpy as np

from shapedecon.flags import CalFlag
from shapedecon.jit import kernel
from shapedecon.measurement.calibration.estimator import (
    E1,
    E2,
    R11,
    R12,
    R21,
    R22,
    WEIGHT,
    Weighting,
    add_estimate,
    step_to_peak,
)
from shapedecon.measurement.calibration.mask_bias import mask_biases_shear
from shapedecon.measurement.calibration.modes import filtered_modes
from shapedecon.measurement.calibration.noise import mix, turned_noise_modes
from shapedecon.measurement.calibration.window import MAX_LOSS, Window
from shapedecon.measurement.fourier import transform
from shapedecon.measurement.frame import Frame, turn_to_sky
from shapedecon.measurement.locate import Source
from shapedecon.measurement.psf_table import PsfImage
from shapedecon.measurement.stamp import Stamp
from shapedecon.records import Floats

MIN_MARGIN = 3.5  # window scales between the centre and the stamp's edge
_NEAR_PEAK, _CLEAR_SNR = 0.3, 3.0
_SAME_PLACE = 0.6  # pixels
_PSF_TOO_WIDE, _EDGE = int(CalFlag.PSF_TOO_WIDE), int(CalFlag.EDGE)
_MASKED, _CENTROID = int(CalFlag.MASKED), int(CalFlag.CENTROID)


@kernel
def calibrate(
    stamp: Stamp,
    source: Source,
    given_x: float,
    given_y: float,
    psf: PsfImage,
    window: Window,
    frame: Frame,
    weighting: Weighting,
    draws: int,
    key: np.uint64,
    row: Any,
) -> None:
    """The fixed origin is the window's peak near `source`; if there is no source, the given position."""
    ny, nx = stamp.data.shape
    if not window.loss <= MAX_LOSS:
        row.CAL_FLAGS = _PSF_TOO_WIDE
        return
    if math.isnan(given_x + given_y):
        given_x, given_y = 0.5 * (nx - 1), 0.5 * (ny - 1)
    x, y, reach = (given_x, given_y, 0.0) if source.flags else (source.x, source.y, 2.0 * source.size)
    signal, x, y = _modes_near_peak(stamp, x, y, reach, window, frame)
    # The measured centre leans a little on the galaxy's shape and on the fill. The given one cannot.
    place = (given_x, given_y) if max(abs(x - given_x), abs(y - given_y)) < _SAME_PLACE else (x, y)
    row.CAL_FLAGS = _EDGE * (not min(x, nx - 1 - x, y, ny - 1 - y) + 0.5 >= MIN_MARGIN * window.scale)
    row.CAL_FLAGS |= _MASKED * mask_biases_shear(
        stamp.filler, (ny, nx), place[0], place[1], psf, window, frame
    )
    if row.CAL_FLAGS:
        return
    result = np.zeros(7)
    for draw in range(draws):
        noise = turned_noise_modes(stamp, x, y, window, frame, mix(key, np.uint64(draw)))
        for factor in (1.0 / window.flux_noise, -1.0):
            _rescale(noise, factor)
            if not add_estimate(signal, noise, 0.5 / draws, weighting, result):
                row.CAL_FLAGS = _CENTROID
                return
    row.CAL_E1, row.CAL_E2 = turn_to_sky(frame, result[E1], result[E2])
    r11, r21 = turn_to_sky(frame, result[R11], result[R21])
    r12, r22 = turn_to_sky(frame, result[R12], result[R22])
    row.CAL_R11, row.CAL_R12 = turn_to_sky(frame, r11, r12)
    row.CAL_R21, row.CAL_R22 = turn_to_sky(frame, r21, r22)
    row.CAL_WEIGHT = result[WEIGHT]


@kernel
def _modes_near_peak(
    stamp: Stamp, x: float, y: float, reach: float, window: Window, frame: Frame
) -> tuple[Floats, float, float]:
    """Modes over the flux's noise, and their origin, which may depend on the stamp but not on added noise.

    In a galaxy much larger than the window, the peak can lie farther off than the modes can be moved.
    """
    travelled = 0.0
    while True:
        signal = filtered_modes(
            transform(stamp.data, x, y, window.scale, frame), window.inverse, window.scale
        )
        _rescale(signal, 1.0 / window.flux_noise)
        step_u, step_v, distance = step_to_peak(signal)
        travelled += window.scale * math.hypot(step_u, step_v)
        if not (signal[0, 0] > _CLEAR_SNR and distance > _NEAR_PEAK and travelled < reach):
            return signal, x, y
        step_y = window.scale * step_v * frame.stretch
        x, y = x + (window.scale * step_u - frame.skew * step_y) / frame.stretch, y + step_y


@kernel
def _rescale(modes: Floats, factor: float) -> None:
    for n2 in range(modes.shape[0]):
        for n1 in range(modes.shape[1]):
            modes[n2, n1] *= factor
