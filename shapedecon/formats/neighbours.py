"""Which pixels of a stamp belong to other objects."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from shapedecon.records import Floats

Mask = NDArray[np.bool_]

REACH = 4.0  # a neighbour is masked out to this many of its rms radii
_SEARCH = 2  # pixels around an object's position in which its own segment is looked for
_SMALL_REACH = 24.0


def foreign_segments(segments: NDArray[Any], x: float, y: float, number: float) -> Mask:
    """The pixels of every segment but the object's own.

    That is the one labelled `number` if it lies at the position, else the nearest there: the labels of a
    single exposure or a simulation need not be the catalogue's.
    """
    column, row = (
        round(at) if np.isfinite(at) else side // 2
        for at, side in zip((x, y), segments.shape[::-1], strict=True)
    )
    top, left = max(row - _SEARCH, 0), max(column - _SEARCH, 0)
    near = segments[top : max(row + _SEARCH + 1, 0), left : max(column + _SEARCH + 1, 0)]
    if not (near == number).any() or number <= 0:
        rows, columns = np.nonzero(near > 0)
        if len(rows):
            nearest = np.argmin((rows + top - row) ** 2 + (columns + left - column) ** 2)
            number = near[rows[nearest], columns[nearest]]
    return (segments > 0) & (segments != number)


class Ellipses:
    """The objects of a catalogue as ellipses, for masking where there is no segmentation map."""

    def __init__(self, x: Floats, y: Floats, major: Floats, minor: Floats, angle: Floats) -> None:
        """Positions are 0-based on the image, radii rms in pixels, angles in radians from x towards y."""
        self._x, self._y, self._reach = x, y, REACH * major
        cos, sin = np.cos(angle), np.sin(angle)
        self._axes = np.stack([cos / major, sin / major, -sin / minor, cos / minor], axis=1)
        # Sorted by y, and the few large ones apart, so that a stamp looks at a narrow band of the rest.
        self._groups = []
        for group in (self._reach <= _SMALL_REACH, self._reach > _SMALL_REACH):
            members = np.flatnonzero(group & np.isfinite(x + y))
            members = members[np.argsort(y[members], kind="stable")]
            self._groups.append((members, y[members], self._reach[members].max(initial=0)))

    def foreign_pixels(self, index: int, left: int, top: int, side: int) -> Mask:
        """The pixels of a stamp within reach of a neighbour and, counted in radii, nearer to it."""
        mask = np.zeros((side, side), bool)
        for other in self._neighbours(index, left + (side - 1) / 2, top + (side - 1) / 2, side / 2):
            reach = self._reach[other]
            rows, columns = (
                slice(max(int(at - start - reach), 0), min(int(at - start + reach) + 2, side))
                for at, start in ((self._y[other], top), (self._x[other], left))
            )
            x, y = np.arange(columns.start, columns.stop) + left, np.arange(rows.start, rows.stop) + top
            theirs = self._distance_squared(other, x, y)
            mask[rows, columns] |= (theirs < REACH**2) & (theirs < self._distance_squared(index, x, y))
        return mask

    def _neighbours(self, index: int, x: float, y: float, half: float) -> list[int]:
        found: list[int] = []
        for members, sorted_y, reach in self._groups:
            first, last = sorted_y.searchsorted((y - half - reach, y + half + reach))
            band = members[first:last]
            band = band[
                np.maximum(np.abs(self._x[band] - x), np.abs(self._y[band] - y)) < half + self._reach[band]
            ]
            # An entry within a pixel of the object is the object itself.
            found += band[
                np.hypot(self._x[band] - self._x[index], self._y[band] - self._y[index]) > 1
            ].tolist()
        return found

    def _distance_squared(self, index: int, x: NDArray[Any], y: NDArray[Any]) -> Floats:
        a, b, c, d = self._axes[index]
        dx, dy = x - self._x[index], (y - self._y[index])[:, None]
        return (a * dx + b * dy) ** 2 + (c * dx + d * dy) ** 2
