"""Stamps cut from an image at the positions of a catalogue."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from shapedecon.errors import InputError
from shapedecon.formats.background import border_levels
from shapedecon.formats.layers import MAP_KEYS, Plane, add_maps, find_layers, masked_by
from shapedecon.formats.neighbours import Ellipses, foreign_segments
from shapedecon.formats.object_table import CATALOG_ROLES, ObjectTable
from shapedecon.formats.stamp_source import StampSource
from shapedecon.formats.tables import open_table
from shapedecon.records import Floats, ImageStack, Integers, Objects

IMAGE_ROLES = {
    **CATALOG_ROLES,
    "size": ("A_IMAGE", "AWIN_IMAGE", "FLUX_RADIUS"),
    "minor": ("B_IMAGE", "BWIN_IMAGE"),
    "angle": ("THETA_IMAGE", "THETAWIN_IMAGE"),
    "number": ("NUMBER",),
    "noise": ("NOISE",),
}
_RADII_PER_SIDE = 12
_DEFAULT_RADIUS = 2.0
_MIN_RADIUS = 1.0  # isophotal radii of the faintest detections fall far below the PSF's


class ImageStamps(StampSource):
    kind = "an image with a catalogue"
    keys = ("catalog", "hdu", *MAP_KEYS)
    has_positions = True
    _planes: dict[str, Plane] = {}  # noqa: RUF012

    def _open(self) -> None:
        config = self.config.input
        images = find_layers(self._fits, config)
        if len(images) > 1:
            remedy = f"{self._fits.contents} Name the one to measure in input.hdu."
            raise InputError(self.path, f"holds {len(images)} images", remedy)
        self._layers = images[0]
        for key in filter(lambda key: getattr(config, key), MAP_KEYS):
            path, hdu = self._companion(getattr(config, key))
            add_maps(images, key, self._open_companion(path), hdu, config)
        self._planes = {
            key: Plane(hdu) for key, hdu in {"image": self._layers.image, **self._layers.maps}.items()
        }
        self._use_wcs([self._layers.image.header])
        self._read_catalog()
        self._place_stamps()
        self.details |= self._layers.details
        self._notes += self._layers.notes

    def close(self) -> None:
        for plane in self._planes.values():
            plane.close()
        super().close()

    def _read_catalog(self) -> None:
        config = self.config.input
        path, hdu = self._companion(str(config.catalog))
        with open_table(path, hdu) as table:
            catalog = ObjectTable(table, IMAGE_ROLES, self._columns)
            values = catalog.read(slice(None))
        self.details["catalogue"] = f"{path}: {catalog.summary}"
        self._notes += table.notes
        if "id" not in catalog:
            self._notes.append(f"{path.name} has no ID column, so IDs count its rows from 1.")
        if "x" in catalog and not (config.columns.ra and not config.columns.x):
            values["x"], values["y"] = values["x"] + (1 - config.origin), values["y"] + (1 - config.origin)
            self._compare_positions(values)
        elif "ra" not in catalog:
            remedy = f"{catalog.listing} Name two in input.columns.x and y, or ra and dec."
            raise InputError(path, "has no columns of positions", remedy)
        elif not self._wcs:
            cause = f"has no WCS with which to place the sky positions of {path}"
            raise InputError(self.path, cause, "Name a header in input.wcs, or give pixel positions.")
        else:
            values["x"], values["y"] = self._wcs[0].to_pixel(values["ra"], values["dec"])
        if "size" not in catalog:
            self._notes.append(
                f"{path.name} gives no sizes (input.columns.size), so all objects count as small."
            )
        self._catalog = values

    def _compare_positions(self, values: dict[str, NDArray[Any]]) -> None:
        """Pixel positions measured on another image, or counted from another origin, show here."""
        if self._wcs and "ra" in values:
            rows = slice(None, None, 1 + len(values["x"]) // 100)
            x, y = self._wcs[0].to_pixel(values["ra"][rows], values["dec"][rows])
            distances = np.hypot(x - values["x"][rows], y - values["y"][rows])
            distances = distances[np.isfinite(distances)]
            if len(distances) and np.median(distances) > 1:
                self._notes.append(
                    f"The catalogue's pixel and sky positions lie {np.median(distances):.1f} pixels apart; "
                    "the first are used. Check input.origin, or name input.columns.ra and dec."
                )

    def _place_stamps(self) -> None:
        config, catalog = self.config.input, self._catalog
        size = catalog.get("size", np.full(len(self), np.nan))
        self._radii = np.clip(np.where(size > 0, size, _DEFAULT_RADIUS), _MIN_RADIUS, config.max_stamp_size)
        sides = np.where(size > 0, 8 * np.ceil(_RADII_PER_SIDE * self._radii / 8), 0)
        ny, nx = self._planes["image"].shape
        inside = (np.abs(catalog["x"] - (nx + 1) / 2) <= nx / 2) & (
            np.abs(catalog["y"] - (ny + 1) / 2) <= ny / 2
        )
        if len(self) and not inside.any():
            cause = f"contains none of the {len(self)} objects of its catalogue"
            raise InputError(self.path, cause, "Check input.catalog and the columns of its positions.")
        if not inside.all():
            self._notes.append(f"{np.sum(~inside)} objects have no position on the image.")
        self._sides = np.where(
            inside, np.clip(sides, config.min_stamp_size, config.max_stamp_size), 0
        ).astype(int)
        self._centres = np.floor(np.where(inside, [catalog["x"], catalog["y"]], 0) - 0.5).astype(np.int64).T
        if inside.any():
            self.details["stamps"] = f"{self._sides[inside].min()} to {self._sides.max()} pixels a side"
        by_map = "segmentation" in self._planes
        self.details["neighbours"] = (
            f"masked by {'segment' if by_map else 'ellipse'}" if config.mask_neighbours else "not masked"
        )

    @cached_property
    def _ellipses(self) -> Ellipses:
        catalog, major = self._catalog, self._radii
        minor, angle = major, np.zeros(len(self))
        if {"size", "minor", "angle"} <= catalog.keys() and not self.config.input.columns.size:
            known = (catalog["minor"] > 0) & np.isfinite(catalog["angle"])
            minor = np.where(known, np.clip(catalog["minor"], _MIN_RADIUS, major), major)
            angle = np.where(known, np.radians(catalog["angle"]), 0)
        return Ellipses(catalog["x"] - 1, catalog["y"] - 1, major, minor, angle)

    def __len__(self) -> int:
        return len(self._catalog["id"])

    @property
    def id_dtype(self) -> np.dtype[Any]:
        return self._catalog["id"].dtype

    def pixel_counts(self, rows: Integers) -> Integers:
        return self._sides[rows] ** 2

    def _objects(self, rows: Integers) -> Objects:
        values = {role: column[rows] for role, column in self._catalog.items()}
        left, top = (self._centres[rows] - self._sides[rows, None] // 2).T
        return Objects.create(
            values["id"],
            x=np.where(self._sides[rows] > 0, values["x"] - 1 - left, np.nan),
            y=np.where(self._sides[rows] > 0, values["y"] - 1 - top, np.nan),
            image_x=values["x"],
            image_y=values["y"],
            **{role: values.get(role) for role in ("mag", "ra", "dec", "noise")},
        )

    def _pixels(self, rows: Integers) -> tuple[ImageStack, ImageStack | None]:
        return self._cut(rows, self._sides[rows])

    def _estimated_levels(self, rows: Integers, pixels: ImageStack, weights: ImageStack | None) -> Floats:
        """From the border of a box twice as wide as the stamp, which the galaxy's wings hardly reach."""
        levels = np.empty(len(rows))
        for index, row in enumerate(rows[:, None]):
            box, box_weights = self._cut(row, 2 * self._sides[row])
            self._mask_filled(box)
            levels[index] = border_levels(box, box_weights)[0][0]
        return levels

    def _cut(self, rows: Integers, sides: Integers) -> tuple[ImageStack, ImageStack | None]:
        shapes, total = np.stack([sides, sides], axis=1), int(np.sum(sides**2))
        pixels = ImageStack(np.full(total, np.nan), shapes)
        weights = ImageStack(np.zeros(total), shapes) if "weight" in self._planes else None
        with np.errstate(invalid="ignore"):
            for index in np.flatnonzero(sides).tolist():
                self._fill(int(rows[index]), pixels[index], weights[index] if weights else None)
        if weights is not None:
            weights = ImageStack(self._layers.inverse_variances(weights.values), shapes)
        return pixels, weights

    def _fill(self, row: int, stamp: Floats, weights: Floats | None) -> None:
        """Copy the part of a stamp that lies on the image, and mask what is not the object's."""
        config, planes, side = self.config.input, self._planes, len(stamp)
        left, top = (self._centres[row] - side // 2).tolist()
        ny, nx = planes["image"].shape
        rows, columns = slice(max(top, 0), min(top + side, ny)), slice(max(left, 0), min(left + side, nx))
        part = np.s_[rows.start - top : rows.stop - top, columns.start - left : columns.stop - left]
        stamp[part] = planes["image"].window(rows, columns)
        if weights is not None:
            weights[part] = planes["weight"].window(rows, columns)
        if "mask" in planes:
            stamp[part][masked_by(planes["mask"].window(rows, columns), config.mask_bits)] = np.nan
        if config.mask_neighbours and "segmentation" in planes:
            x, y = self._centres[row] - (columns.start, rows.start)
            number = self._catalog["number"][row] if "number" in self._catalog else np.nan
            stamp[part][foreign_segments(planes["segmentation"].window(rows, columns), x, y, number)] = np.nan
        elif config.mask_neighbours:
            stamp[self._ellipses.foreign_pixels(row, left, top, side)] = np.nan
