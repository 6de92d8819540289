"""One exposure of a galaxy: its spectrum and its PSF's, on a grid that suits the galaxy."""

import math
from typing import NamedTuple

import numpy as np

from shapedecon.algebra.basis import pixel_basis
from shapedecon.algebra.polar import Complexes
from shapedecon.jit import kernel
from shapedecon.measurement.fourier import HALF_BOX, transform
from shapedecon.measurement.frame import PIXEL_FRAME
from shapedecon.measurement.locate import Source
from shapedecon.measurement.psf_table import PsfImage
from shapedecon.measurement.stamp import Stamp
from shapedecon.records import Floats, Integers

_FEWEST_NODES, _MOST_NODES = 4, 64  # along one axis
_LOWEST_POWER = 0.01  # of the noise's variance
_EVEN = 0.04  # weights that differ by less count as equal
_FAINT = 40.0  # below this S/N, so do those that differ little under the object
_WIDER, _WINGS = 1.2, 3.0  # in the object's sizes: the Gaussians under which they are judged


class Box(NamedTuple):
    """The square of pixels that is fitted. It may reach beyond the stamp."""

    x: float  # its middle, which is a corner between pixels
    y: float
    half: int  # its side


class View(NamedTuple):
    box: Box
    nodes: int  # of the grid, along x
    cells: Integers  # of each wavenumber that is used, in the flattened grid
    k_u: Floats  # those wavenumbers on the sky
    k_v: Floats
    transfer: Complexes  # the PSF's spectrum, for unit flux
    data: Complexes  # the filled stamp's, about the box's middle
    root_weight: Floats  # one over the rms of its real or imaginary part
    even: bool  # weights, masks and the stamp's edges matter so little that the spectrum tells all


@kernel
def make_view(
    stamp: Stamp,
    source: Source,
    psf: PsfImage,
    from_sky: Floats,
    correlation: Floats,
    box: Box,
    highest: float,
) -> View:
    """`from_sky` maps offsets on the sky to pixels, and `highest` is the last wavenumber of interest."""
    step, scale = math.pi / box.half, box.half / HALF_BOX
    resolved = min(int(box.half / max(psf.sampling, 1.0)), _MOST_NODES)
    nodes = max(min(math.ceil(highest / step), resolved), _FEWEST_NODES)
    filled = _plainly_filled(stamp) if stamp.filler.masked.size and source.snr < _FAINT else stamp.data
    data = transform(filled, box.x, box.y, scale, PIXEL_FRAME, nodes)
    transfer = transform(psf.pixels, psf.x, psf.y, scale / psf.sampling, PIXEL_FRAME, nodes)
    power, middle = data, float(correlation.shape[0] // 2)
    if correlation.size:
        power = transform(correlation, middle, middle, scale, PIXEL_FRAME, nodes)
    variance, even = _noise_under(stamp, source, box)
    unit, limit = 1.0 / psf.pixels.sum(), max(highest, _FEWEST_NODES * step) ** 2

    size, used = 2 * nodes * nodes, 0
    cells, k_u, k_v, roots = np.empty(size, np.int64), np.empty(size), np.empty(size), np.empty(size)
    psf_values, values = np.empty(size, np.complex128), np.empty(size, np.complex128)
    for row in range(2 * nodes):
        for column in range(nodes):
            k_x, k_y = step * (column + 0.5), step * (row - nodes + 0.5)
            if k_x * k_x + k_y * k_y < limit:
                cells[used] = row * nodes + column
                k_u[used] = k_x * from_sky[0, 0] + k_y * from_sky[1, 0]
                k_v[used] = k_x * from_sky[0, 1] + k_y * from_sky[1, 1]
                psf_values[used], values[used] = transfer[row, column] * unit, data[row, column]
                noise = 1.0
                if correlation.size:
                    noise = max(
                        power[row, column].real, _LOWEST_POWER * correlation[int(middle), int(middle)]
                    )
                roots[used] = 1.0 / (box.half * math.sqrt(2.0 * noise * variance))
                used += 1
    return View(
        box, nodes, cells[:used], k_u[:used], k_v[:used], psf_values[:used], values[:used], roots[:used], even
    )


@kernel
def overlap(middle: float, half: int, count: int) -> tuple[int, int]:
    """The first of `count` pixels that lies in the box, and the one after the last."""
    return max(math.ceil(middle) - half, 0), min(math.ceil(middle) + half, count)


@kernel
def _noise_under(stamp: Stamp, source: Source, box: Box) -> tuple[float, bool]:
    """The variance of the pixels under the object, and `View.even`."""
    ny, nx = stamp.data.shape
    (left, right), (bottom, top) = overlap(box.x, box.half, nx), overlap(box.y, box.half, ny)
    inside = right - left == top - bottom == 2 * box.half
    if inside and stamp.root_weight.size == 0:
        return 1.0, True
    width = _WIDER * source.size
    along_x, along_y = pixel_basis(0, nx, source.x, width)[0], pixel_basis(0, ny, source.y, width)[0]
    seen = weights = variances = lowest = highest = 0.0
    for y in range(bottom, top):
        for x in range(left, right):
            weight, share = (
                stamp.root_weight[y, x] ** 2 if stamp.root_weight.size else 1.0,
                along_x[x] * along_y[y],
            )
            lowest, highest = min(lowest, weight) if x > left or y > bottom else weight, max(highest, weight)
            if weight > 0.0:
                seen, weights, variances = seen + share, weights + share * weight, variances + share / weight
    if inside and highest < (1.0 + _EVEN) * lowest:
        return variances / seen, True
    # Equal weights lose some precision. The zeros in wide masks and beyond the stamp also lose light.
    lost, thin = _missing_shares(stamp, source, width)
    lost_wings = _missing_shares(stamp, source, _WINGS * source.size)[0]
    loss = weights * variances / (seen * seen) - 1.0 + thin + 10.0 * lost + 0.5 * lost_wings
    return variances / seen * (1.0 + thin), source.snr < _FAINT and loss * source.snr < 1.0


@kernel
def _missing_shares(stamp: Stamp, source: Source, width: float) -> tuple[float, float]:
    """The share of a Gaussian that lies in wide masks or beyond the stamp, and its share in thin masks."""
    ny, nx = stamp.data.shape
    along_x, along_y = pixel_basis(0, nx, source.x, width)[0], pixel_basis(0, ny, source.y, width)[0]
    unit = 0.5 / (math.sqrt(math.pi) * width)
    lost, thin = max(1.0 - unit * along_x.sum() * along_y.sum(), 0.0), 0.0
    for number, pixel in enumerate(stamp.filler.masked):
        share, in_hole = unit * along_x[pixel % nx] * along_y[pixel // nx], stamp.filler.in_hole[number]
        lost, thin = lost + share * in_hole, thin + share * (not in_hole)
    return lost, thin


@kernel
def _plainly_filled(stamp: Stamp) -> Floats:
    """A thin mask gets the mean of its good neighbours, and a wide one 0.

    The stamp's own fill follows a bright galaxy better, but its noise would pass for a faint one's wings.
    """
    (ny, nx), data = stamp.data.shape, stamp.data.copy()
    for number, pixel in enumerate(stamp.filler.masked):
        y, x, total, count = pixel // nx, pixel % nx, 0.0, 0
        for row in range(max(y - 1, 0), 0 if stamp.filler.in_hole[number] else min(y + 2, ny)):
            for column in range(max(x - 1, 0), min(x + 2, nx)):
                weight = (stamp.root_weight[row, column] > 0.0) * (8 if row == y or column == x else 1)
                total, count = total + weight * stamp.data[row, column], count + weight
        data[y, x] = total / max(count, 1)
    return data
