"""Stamps cut from an image at the positions of a catalogue."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from shapedecon.errors import InputError
from shapedecon.inputs.stamps.background import border_levels
from shapedecon.inputs.stamps.layers import MAP_KEYS, Plane, add_maps, find_layers, masked_by
from shapedecon.inputs.stamps.neighbours import Ellipses, mask_segments
from shapedecon.inputs.stamps.source import StampSource
from shapedecon.inputs.tables.objects import CATALOG_ROLES, ObjectTable
from shapedecon.inputs.tables.opening import open_table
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
_SKY_BOXES_AT_ONCE = 32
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
        for start in range(0, len(rows), _SKY_BOXES_AT_ONCE):
            part = slice(start, start + _SKY_BOXES_AT_ONCE)
            boxes, box_weights = self._cut(rows[part], 2 * self._sides[rows[part]])
            self._mask_filled(boxes)
            levels[part] = border_levels(boxes, box_weights)[0]
        return levels

    def _cut(self, rows: Integers, sides: Integers) -> tuple[ImageStack, ImageStack | None]:
        """Stamps of any sides, with what is not the object's masked."""
        config, planes = self.config.input, self._planes
        corners = self._centres[rows] - sides[:, None] // 2
        pixels, weights = planes["image"].cut(corners, sides, np.nan), None
        if "weight" in planes:
            values = planes["weight"].cut(corners, sides, 0.0).values
            weights = ImageStack(self._layers.inverse_variances(values), pixels.shapes)
        if "mask" in planes:
            flags = planes["mask"].cut(corners, sides, 0, planes["mask"].dtype).values
            pixels.values[masked_by(flags, config.mask_bits)] = np.nan
        if config.mask_neighbours and "segmentation" in planes:
            segments = planes["segmentation"].cut(corners, sides, 0, planes["segmentation"].dtype).values
            numbers = (
                self._catalog["number"][rows] if "number" in self._catalog else np.full(len(rows), np.nan)
            )
            middles = np.full(len(rows), np.nan)
            mask_segments(pixels, segments, middles, middles, numbers)
        elif config.mask_neighbours:
            self._ellipses.mask(pixels, rows, corners)
        return pixels, weights
