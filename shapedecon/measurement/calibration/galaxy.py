"""The peaks of one stamp, for each sign of each draw of the added noise."""

import math
from typing import Any

import numpy as np

from shapedecon.algebra.basis import pack
from shapedecon.algebra.operators import shifted
from shapedecon.flags import CalFlag
from shapedecon.jit import kernel
from shapedecon.measurement.calibration.mask_bias import order_despite_mask
from shapedecon.measurement.calibration.modes import filtered_modes
from shapedecon.measurement.calibration.noise import AddedNoise, draw_noise, mix
from shapedecon.measurement.calibration.peak import step_to_peak
from shapedecon.measurement.calibration.peak_table import MEASURED_EXTRA, RESPONSIVE_EXTRA, set_modes
from shapedecon.measurement.calibration.terms import level_of
from shapedecon.measurement.calibration.weight import Weighting
from shapedecon.measurement.calibration.window import MAX_LOSS, Window
from shapedecon.measurement.fourier import transform
from shapedecon.measurement.frame import Frame, to_pixels
from shapedecon.measurement.locate import Source
from shapedecon.measurement.psf_table import PsfImage
from shapedecon.measurement.stamp import Stamp
from shapedecon.records import Floats, Table

_MARGINS = (3.5, 4.4, 5.2)  # window scales between the centre and the stamp's edge, for each order
MIN_MARGIN = _MARGINS[0]
_NEAR_PEAK, _CLEAR_SNR = 0.3, 3.0
_ROOT_PI = math.sqrt(math.pi)
_FARTHEST = 1.5  # window scales that the modes can be moved
_SAME_PLACE = 0.6  # pixels
_PSF_TOO_WIDE, _EDGE = int(CalFlag.PSF_TOO_WIDE), int(CalFlag.EDGE)
_MASKED, _CENTROID = int(CalFlag.MASKED), int(CalFlag.CENTROID)


@kernel
def find_stamp_peaks(
    stamp: Stamp,
    source: Source,
    given_x: float,
    given_y: float,
    psf: PsfImage,
    window: Window,
    frame: Frame,
    weighting: Weighting,
    key: np.uint64,
    peaks: Table,
) -> int:
    """Fill `peaks`, two for each draw, and return CAL_FLAGS.

    The fixed origin is the window's peak near `source`; if there is no source, the given position.
    """
    ny, nx = stamp.data.shape
    if not window.loss <= MAX_LOSS:
        return _PSF_TOO_WIDE
    if math.isnan(given_x + given_y):
        given_x, given_y = 0.5 * (nx - 1), 0.5 * (ny - 1)
    x, y, reach = (given_x, given_y, 0.0) if source.flags else (source.x, source.y, 2.0 * source.size)
    signal, x, y = _modes_near_peak(stamp, x, y, reach, window, frame)
    # The measured centre leans a little on the galaxy's shape and on the fill. The given one cannot.
    place = (given_x, given_y) if max(abs(x - given_x), abs(y - given_y)) < _SAME_PLACE else (x, y)
    order = min(weighting.order, window.order)
    while order > 2 and _margin(stamp, place[0], place[1]) < _MARGINS[level_of(order)] * window.scale:
        order -= 2
    order = order_despite_mask(stamp.filler, (ny, nx), place[0], place[1], psf, window, frame, order)
    flags = _EDGE * (not _margin(stamp, x, y) >= MIN_MARGIN * window.scale) | _MASKED * (order == 0)
    if flags:
        return flags
    for draw in range(len(peaks) // 2):
        noise = draw_noise(stamp, x, y, window, frame, mix(key, np.uint64(draw)), weighting.tuned)
        for side, sign in enumerate((1.0, -1.0)):
            peak: Any = peaks[2 * draw + side]
            peak.order, peak.unit = order, _ROOT_PI * window.scale * window.flux_noise * stamp.noise
            flux = place_peak(signal, noise, sign / window.flux_noise, 1.0 / len(peaks), peak)
            if peak.share == 0.0 and not flux < max(weighting.snr.high, weighting.gate.snr.high):
                return _CENTROID
    return 0


@kernel
def place_peak(signal: Floats, noise: AddedNoise, factor: float, share: float, peak: Any) -> float:
    """Give `peak` its modes under `factor` times the noise, and its share if they have a peak.

    `signal` holds modes [n2, n1] about the fixed origin. Returns the measured flux there.
    """
    measured, responsive = np.empty(signal.shape), np.empty(signal.shape)
    for n2 in range(signal.shape[0]):
        for n1 in range(signal.shape[1]):
            measured[n2, n1] = signal[n2, n1] + factor * noise.added[n2, n1]
            responsive[n2, n1] = signal[n2, n1] - factor * noise.removed[n2, n1]
    dx, dy = _find_centre(measured)
    peak.share, peak.has_origin = share, True
    if math.isnan(dx):
        peak.share = dx = dy = 0.0
    low, high, peak.dx, peak.dy = peak.order + MEASURED_EXTRA, peak.order + RESPONSIVE_EXTRA, dx, dy
    set_modes(
        peak, pack(shifted(measured, low, -dx, -dy), low), pack(shifted(responsive, high, -dx, -dy), high)
    )
    return measured[0, 0]


@kernel
def _margin(stamp: Stamp, x: float, y: float) -> float:
    ny, nx = stamp.data.shape
    return min(x, nx - 1 - x, y, ny - 1 - y) + 0.5


@kernel
def _find_centre(modes: Floats) -> tuple[float, float]:
    """The offset at which the first-order modes vanish: the peak of mode (0, 0). NaN if there is none."""
    dx = dy = 0.0
    here = modes
    for _ in range(30):
        if not here[0, 0] > 0.0 or dx * dx + dy * dy > _FARTHEST**2:
            break
        step_x, step_y, distance = step_to_peak(pack(here, 2))
        dx, dy = dx + step_x, dy + step_y
        if distance < 1e-4:  # Newton's next step would be the square of this one
            return dx, dy
        here = shifted(modes, 2, -dx, -dy)
    return math.nan, math.nan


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
        step_u, step_v, distance = step_to_peak(pack(signal, 2))
        travelled += window.scale * math.hypot(step_u, step_v)
        if not (signal[0, 0] > _CLEAR_SNR and distance > _NEAR_PEAK and travelled < reach):
            return signal, x, y
        step_x, step_y = to_pixels(frame, window.scale * step_u, window.scale * step_v)
        x, y = x + step_x, y + step_y


@kernel
def _rescale(modes: Floats, factor: float) -> None:
    for n2 in range(modes.shape[0]):
        for n1 in range(modes.shape[1]):
            modes[n2, n1] *= factor
