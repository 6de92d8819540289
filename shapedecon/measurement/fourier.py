"""Fourier transforms on a grid that is fixed in units of a given scale, and square on the sky.

A spectrum is complex, indexed [v, u], and covers the half plane u > 0. The grid is offset by half a step,
so it holds no k = 0. It describes the box within `HALF_BOX` scales of the origin.
"""

import math

import numpy as np

from shapedecon.algebra.polar import Complexes
from shapedecon.jit import kernel
from shapedecon.measurement.frame import Frame
from shapedecon.records import Floats

NODES = 16  # along u; there are twice as many along v
STEP = 0.42
HALF_BOX = math.pi / STEP
WAVENUMBERS = STEP * (np.arange(2 * NODES) - NODES + 0.5)


@kernel
def transform(image: Floats, x: float, y: float, scale: float, frame: Frame) -> Complexes:
    """The spectrum of `image` about (x, y), on the grid of `scale` pixels."""
    ny, nx = image.shape
    half_height = HALF_BOX * scale * frame.stretch
    first, last = max(math.ceil(y - half_height), 0), min(math.floor(y + half_height) + 1, ny)
    rows = max(last - first, 0)
    along_x = _waves(nx, x, STEP * frame.stretch / scale)
    lines = np.dot(image[first : first + rows], along_x.T.copy())  # [y, cosines then sines of u]
    if frame.skew != 0.0:
        turn = _waves(rows, y - first, STEP * frame.skew / scale)
        for row in range(rows):
            for u in range(NODES):
                cos, sin = lines[row, u], lines[row, NODES + u]
                lines[row, u] = cos * turn[u, row] - sin * turn[NODES + u, row]
                lines[row, NODES + u] = sin * turn[u, row] + cos * turn[NODES + u, row]
    sums = np.dot(_waves(rows, y - first, STEP / (frame.stretch * scale)), lines)
    spectrum = np.empty((2 * NODES, NODES), np.complex128)
    for v in range(NODES):
        for u in range(NODES):
            cos_cos, cos_sin = sums[v, u], sums[v, NODES + u]
            sin_cos, sin_sin = sums[NODES + v, u], sums[NODES + v, NODES + u]
            spectrum[NODES + v, u] = complex(cos_cos - sin_sin, -cos_sin - sin_cos)
            spectrum[NODES - 1 - v, u] = complex(cos_cos + sin_sin, sin_cos - cos_sin)
    return spectrum


@kernel
def _waves(count: int, centre: float, step: float) -> Floats:
    """Cosines, then sines, of (j + 1/2) step (pixel - centre), indexed [j, pixel]; 0 outside the box."""
    waves, twice_cos = np.empty((2 * NODES, count)), np.empty(count)
    phase = complex(math.cos(0.5 * step * centre), -math.sin(0.5 * step * centre))
    advance = complex(math.cos(0.5 * step), math.sin(0.5 * step))
    for i in range(count):
        inside = abs(step * (i - centre)) <= math.pi
        twice_cos[i] = 4.0 * phase.real * phase.real - 2.0
        waves[0, i], waves[NODES, i] = inside * phase.real, inside * phase.imag
        waves[1, i] = (twice_cos[i] - 1.0) * waves[0, i]
        waves[NODES + 1, i] = (twice_cos[i] + 1.0) * waves[NODES, i]
        phase *= advance
    for j in range(2, 2 * NODES):
        if j % NODES >= 2:
            new, current, previous = waves[j], waves[j - 1], waves[j - 2]
            for i in range(count):
                new[i] = twice_cos[i] * current[i] - previous[i]
    return waves
