"""Fourier transforms on a grid that is fixed in units of a given scale, and square on the sky.

A spectrum is complex, indexed [v, u], and covers the half plane u > 0. The grid is offset by half a step,
so it holds no k = 0. It describes the box within `HALF_BOX` scales of the origin.
"""

import math

import numpy as np

from shapedecon.algebra.polar import Complexes
from shapedecon.jit import kernel
from shapedecon.jit.matrices import product, transposed
from shapedecon.measurement.frame import Frame
from shapedecon.records import Floats

NODES = 16  # along u; there are twice as many along v
STEP = 0.42
HALF_BOX = math.pi / STEP
WAVENUMBERS = STEP * (np.arange(2 * NODES) - NODES + 0.5)


@kernel
def transform(image: Floats, x: float, y: float, scale: float, frame: Frame, nodes: int = NODES) -> Complexes:
    """The spectrum of `image` about (x, y), on the grid of `scale` pixels."""
    ny, nx = image.shape
    half_height = HALF_BOX * scale * frame.stretch
    first, last = max(math.ceil(y - half_height), 0), min(math.floor(y + half_height) + 1, ny)
    rows = max(last - first, 0)
    along_x = waves(nx, x, STEP * frame.stretch / scale, nodes)
    lines = product(image[first : first + rows], transposed(along_x))  # [y, cosines then sines of u]
    if frame.skew != 0.0:
        turn = waves(rows, y - first, STEP * frame.skew / scale, nodes)
        for row in range(rows):
            for u in range(nodes):
                cos, sin = lines[row, u], lines[row, nodes + u]
                lines[row, u] = cos * turn[u, row] - sin * turn[nodes + u, row]
                lines[row, nodes + u] = sin * turn[u, row] + cos * turn[nodes + u, row]
    sums = product(waves(rows, y - first, STEP / (frame.stretch * scale), nodes), lines)
    spectrum = np.empty((2 * nodes, nodes), np.complex128)
    for v in range(nodes):
        for u in range(nodes):
            cos_cos, cos_sin = sums[v, u], sums[v, nodes + u]
            sin_cos, sin_sin = sums[nodes + v, u], sums[nodes + v, nodes + u]
            spectrum[nodes + v, u] = complex(cos_cos - sin_sin, -cos_sin - sin_cos)
            spectrum[nodes - 1 - v, u] = complex(cos_cos + sin_sin, sin_cos - cos_sin)
    return spectrum


@kernel
def waves(count: int, centre: float, step: float, nodes: int) -> Floats:
    """Cosines, then sines, of (j + 1/2) step (pixel - centre), indexed [j, pixel]; 0 outside the box."""
    table, twice_cos = np.empty((2 * nodes, count)), np.empty(count)
    phase = complex(math.cos(0.5 * step * centre), -math.sin(0.5 * step * centre))
    advance = complex(math.cos(0.5 * step), math.sin(0.5 * step))
    for i in range(count):
        inside = abs(step * (i - centre)) <= math.pi
        twice_cos[i] = 4.0 * phase.real * phase.real - 2.0
        table[0, i], table[nodes, i] = inside * phase.real, inside * phase.imag
        table[1, i] = (twice_cos[i] - 1.0) * table[0, i]
        table[nodes + 1, i] = (twice_cos[i] + 1.0) * table[nodes, i]
        phase *= advance
    for first in (0, nodes):
        for j in range(first + 2, first + nodes):
            new, current, previous = table[j], table[j - 1], table[j - 2]
            for i in range(count):
                new[i] = twice_cos[i] * current[i] - previous[i]
    return table
