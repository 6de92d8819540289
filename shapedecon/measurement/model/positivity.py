"""Light is never negative. That tames the ripples which a finite series leaves around sharp detail."""

import numpy as np

from shapedecon.algebra.laguerre import ladder_brightness
from shapedecon.jit import kernel
from shapedecon.measurement.linalg import invert_upper
from shapedecon.measurement.model.detail import Detail
from shapedecon.measurement.model.spectra import LOG_FLUX, PARAMETERS
from shapedecon.measurement.model.tables import DETAIL_SCALE, SMALLEST_SCALE, Tables
from shapedecon.records import Floats

_SLACK = 3e-4  # how far below 0 the brightness may lie; the centre of an exponential disc has 0.45
_SWEEPS = 20


@kernel
def make_positive(detail: Detail, profile: Floats, scale: float, tables: Tables) -> None:
    """Move `detail.change` to the most probable one at which the model is nowhere negative on a grid.

    `profile` holds the round coefficients, and `scale` is the detail's. This is Hildreth's method, in the
    metric of the most probable level.
    """
    change, modes = detail.change, detail.change.size - PARAMETERS
    brightness = ladder_brightness(SMALLEST_SCALE * DETAIL_SCALE / scale, profile, tables.grid_squares)
    ripples, lowest = np.dot(change[PARAMETERS:], tables.detail_grid[:modes]), 0.0
    for point in range(brightness.size):
        brightness[point] = brightness[point] * (1.0 + change[LOG_FLUX]) + ripples[point]
        lowest = min(lowest, brightness[point])
    if not lowest < -_SLACK:
        return
    root = invert_upper(detail.factors[np.argmax(detail.shares), :modes, :modes].copy())[::-1].copy()
    # How each point's brightness answers to independent changes of unit variance.
    answers = np.dot(tables.detail_grid[:modes].T, root)
    pushes, shift = np.zeros(brightness.size), np.zeros(modes)
    for _ in range(_SWEEPS):
        current = np.dot(answers, shift)
        for point in range(brightness.size):
            if pushes[point] > 0.0 or brightness[point] + current[point] < 0.0:
                answer = answers[point]
                missing = -(brightness[point] + np.dot(answer, shift) + _SLACK**2 * pushes[point])
                push = max(missing / (np.dot(answer, answer) + _SLACK**2), -pushes[point])
                pushes[point] += push
                for mode in range(modes):
                    shift[mode] += push * answer[mode]
    for mode, step in enumerate(np.dot(root, shift)):
        change[PARAMETERS + mode] += step
