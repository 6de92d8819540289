"""How large a stamp is, and which of its pixels belong to other objects."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from shapedecon.config.inputs import InputConfig
from shapedecon.records import Floats, ImageStack, Integers

REACH = 4.0  # a neighbour is masked out to this many of its rms radii
_RADII_PER_SIDE = 12
_SEARCH = 2  # pixels around an object's position in which its own segment is looked for
_SMALL_REACH = 24.0
_PAIRS_AT_ONCE = 64


def stamp_sides(radii: Floats, keys: InputConfig) -> Integers:
    sides = 8 * np.ceil(_RADII_PER_SIDE * radii / 8)
    return np.asarray(np.clip(sides, keys.min_stamp_size, keys.max_stamp_size), np.int64)


def mask_segments(pixels: ImageStack, segments: NDArray[Any], x: Floats, y: Floats, numbers: Floats) -> None:
    """Mask every segment but each object's own. `segments` is laid out like `pixels.values`.

    An object's own is the one labelled with its number if that lies at its position, else the nearest there:
    the labels of a single exposure or a simulation need not be the catalogue's.
    """
    present = np.flatnonzero(pixels.shapes.all(axis=1))
    shapes, steps = pixels.shapes[present], np.arange(-_SEARCH, _SEARCH + 1)
    given = np.stack([y[present], x[present]], axis=1)
    centres = np.where(np.isnan(given), shapes // 2, np.clip(np.rint(given), 0, shapes - 1)).astype(np.int64)
    dy, dx = (grid.ravel() for grid in np.meshgrid(steps, steps, indexing="ij"))
    by_distance = np.argsort(dx**2 + dy**2, kind="stable")
    rows = np.clip(centres[:, :1] + dy[by_distance], 0, shapes[:, :1] - 1)
    columns = np.clip(centres[:, 1:] + dx[by_distance], 0, shapes[:, 1:] - 1)
    near = segments[pixels.offsets[present, None] + rows * shapes[:, 1:] + columns]
    nearest = near[np.arange(len(near)), np.argmax(near > 0, axis=1)]
    own, numbers = np.zeros(len(pixels)), numbers[present]
    is_numbered = (near == numbers[:, None]).any(axis=1) & (numbers > 0)
    own[present] = np.where(is_numbered | ~(nearest > 0), numbers, nearest)
    labelled = np.flatnonzero(segments > 0)
    owners = np.repeat(own, np.diff(np.searchsorted(labelled, pixels.offsets)))
    pixels.values[labelled[segments[labelled] != owners]] = np.nan


class Ellipses:
    """The objects of a catalogue as ellipses, for masking where there is no segmentation map."""

    def __init__(
        self,
        x: Floats,
        y: Floats,
        major: Floats,
        minor: Floats,
        angle: Floats,
        harmless: NDArray[np.bool_] | None = None,
    ) -> None:
        """Positions are 0-based on the image, radii rms in pixels, angles in radians from x towards y.

        The `harmless` ones are never masked.
        """
        masked = np.isfinite(x + y) & (True if harmless is None else ~harmless)
        self._positions, self._reach = np.stack([x, y], axis=1), REACH * major
        cos, sin = np.cos(angle), np.sin(angle)
        self._axes = np.stack([cos / major, sin / major, -sin / minor, cos / minor], axis=1)
        # Sorted by y, and the few large ones apart, so that a stamp looks at a narrow band of the rest.
        self._groups = []
        for group in (self._reach <= _SMALL_REACH, self._reach > _SMALL_REACH):
            members = np.flatnonzero(group & masked)
            members = members[np.argsort(y[members], kind="stable")]
            self._groups.append((members, y[members], self._reach[members].max(initial=0)))

    def mask(self, pixels: ImageStack, objects: Integers, corners: Integers) -> None:
        """Mask the pixels within reach of a neighbour that are, counted in radii, nearer to it.

        The stamps are square; `corners` has the x and y of their first pixels on the image.
        """
        sides = pixels.shapes[:, 0]
        stamps, others = self._pairs(objects, corners + (sides[:, None] - 1) / 2, sides / 2)
        # The box around each neighbour, cut to the stamp. Boxes of one size are handled together.
        widths = np.minimum(4 * np.ceil(self._reach[others] / 2 + 0.25).astype(np.int64), sides[stamps])
        starts = (
            np.ceil(self._positions[others] - self._reach[others, None]).astype(np.int64) - corners[stamps]
        )
        starts = np.clip(starts, 0, (sides[stamps] - widths)[:, None])
        for width in np.unique(widths).tolist():
            alike = np.flatnonzero(widths == width)
            for pairs in np.split(alike, range(_PAIRS_AT_ONCE, len(alike), _PAIRS_AT_ONCE)):
                stamp = stamps[pairs]
                boxes = (corners[stamp] + starts[pairs])[:, :, None] + np.arange(width)
                limit = np.minimum(self._distance_squared(objects[stamp], boxes), REACH**2)
                pair, row, column = np.nonzero(self._distance_squared(others[pairs], boxes) < limit)
                first = pixels.offsets[stamp] + starts[pairs, 1] * sides[stamp] + starts[pairs, 0]
                pixels.values[first[pair] + row * sides[stamp][pair] + column] = np.nan

    def _pairs(self, objects: Integers, middles: Floats, halves: Floats) -> tuple[Integers, Integers]:
        """Each stamp's index with each neighbour that can reach it."""
        found = []
        for members, sorted_y, reach in self._groups:
            first, last = (sorted_y.searchsorted(middles[:, 1] + sign * (halves + reach)) for sign in (-1, 1))
            counts = np.where(halves > 0, last - first, 0)
            stamps = np.repeat(np.arange(len(objects)), counts)
            others = members[np.arange(len(stamps)) + np.repeat(first - np.cumsum(counts) + counts, counts)]
            for axis in (0, 1):
                gaps = np.abs(self._positions[others, axis] - middles[stamps, axis]) - halves[stamps]
                stamps, others = np.compress(gaps < self._reach[others], [stamps, others], axis=1)
            # An entry within a pixel of the object is the object itself.
            apart = np.hypot(*(self._positions[others] - self._positions[objects[stamps]]).T) > 1
            found.append([stamps[apart], others[apart]])
        stamps, others = np.concatenate(found, axis=1)
        return stamps, others

    def _distance_squared(self, objects: Integers, boxes: Integers) -> Floats:
        """In units of each object's radii, over its box (objects, x and y, width)."""
        offsets = boxes - self._positions[objects, :, None]
        dx, dy = offsets[:, None, 0, :], offsets[:, 1, :, None]
        a, b, c, d = self._axes[objects].T[:, :, None, None]
        return (a * dx + b * dy) ** 2 + (c * dx + d * dy) ** 2
