"""One stamp a file, or one an HDU, in any size."""

from typing import Any

import numpy as np

from shapedecon.config.paths import stem
from shapedecon.fits.file import FitsFile
from shapedecon.fits.hdu import as_floats
from shapedecon.fits.header import Header
from shapedecon.inputs.psfs.images import ImagePsfs
from shapedecon.inputs.psfs.source import PsfSource
from shapedecon.inputs.stamps.layers import MAP_KEYS, add_maps, find_layers, masked_by
from shapedecon.inputs.stamps.neighbours import mask_segments
from shapedecon.inputs.stamps.source import StampSource
from shapedecon.inputs.tables.objects import MISSING_MAGNITUDE
from shapedecon.inputs.wcs import has_wcs
from shapedecon.records import Floats, ImageStack, Integers, Objects, Table

_CARDS = {"x": "X", "y": "Y", "noise": "NOISE", "image_x": "X_IMAGE", "image_y": "Y_IMAGE"}
_WIDEST_USUAL_STAMP = 256


class SingleStamps(StampSource):
    kind = "one stamp an HDU"
    keys = ("hdu", *MAP_KEYS)

    def _open(self) -> None:
        config = self.config.input
        self._stamps = find_layers(self._fits, config)
        for stamp in self._stamps:
            if len(stamp.image.plane_shape) != 2:
                remedy = "A cube of stamps must be called STAMPS and have a table OBJECTS with a column ID."
                raise stamp.image.error(f"has the shape {stamp.image.shape}, not that of one stamp", remedy)
            self._check_side(stamp.image, *stamp.image.plane_shape)
        for key in filter(lambda key: getattr(config, key), MAP_KEYS):
            path, hdu = self._companion(getattr(config, key))
            add_maps(self._stamps, key, self._open_companion(path), hdu, config)
        for stamp in self._stamps:
            if stamp.maps.keys() != self._stamps[0].maps.keys():
                raise stamp.image.error(
                    "differs from the first stamp in its maps", "Give weights for all or none."
                )
        headers = [stamp.image.header for stamp in self._stamps]
        self._ids = self._read_ids(headers)
        self.has_positions = all("X_IMAGE" in header and "Y_IMAGE" in header for header in headers)
        with_wcs = [has_wcs(header) for header in headers]
        self.has_jacobians = all(with_wcs) and not config.wcs
        if not all(with_wcs) and not config.wcs:
            self._refuse_mixed_frames(any(with_wcs), "stamps")
        self._objects(np.arange(1))
        self._sizes = np.array([stamp.image.size for stamp in self._stamps])
        widest = max(max(stamp.image.plane_shape) for stamp in self._stamps)
        self.details |= {"stamps": f"up to {widest} pixels a side", **self._stamps[0].details}
        self._notes += self._stamps[0].notes
        if widest > _WIDEST_USUAL_STAMP and len(self) == 1:
            self._notes.append("The image counts as one object; to cut stamps from it, set input.catalog.")

    def _read_ids(self, headers: list[Header]) -> Table:
        """From a header card, or else from the file's name, which tells the stamps of many files apart."""
        card = self._columns.id or "ID"
        if self._columns.id or all(card in header for header in headers):
            values = [header.get(card) for header in headers]
            if None in values:
                raise headers[values.index(None)].damaged(card.upper(), "an ID")
            fits_int64 = all(type(value) is int and -(2**63) <= value < 2**63 for value in values)
            return np.array(values, np.int64) if fits_int64 else np.array(list(map(str, values)))
        name = stem(self.path)
        return np.array([name] if len(headers) == 1 else [f"{name}:{row}" for row in range(len(headers))])

    def __len__(self) -> int:
        return len(self._stamps)

    @property
    def id_dtype(self) -> np.dtype[Any]:
        return self._ids.dtype

    def ids(self, rows: Integers) -> Table:
        return self._ids[rows]

    def pixel_counts(self, rows: Integers) -> Integers:
        return self._sizes[rows]

    def embedded_psfs(self) -> PsfSource | None:
        if not any(image.name == "PSF" for image in self._fits.images):
            return None
        return ImagePsfs(FitsFile(self.path), self.config)

    def _card_values(self, rows: Integers, card: str, *, required: bool = False) -> Floats:
        headers = [self._stamps[row].image.header for row in rows]
        return np.array([h.number(card) if required or h.text(card) else np.nan for h in headers], float)

    def _objects(self, rows: Integers) -> Objects:
        values = {role: self._card_values(rows, card) for role, card in _CARDS.items()}
        mag = self._card_values(rows, self._columns.mag or "MAG", required=bool(self._columns.mag))
        values["mag"] = np.where(np.abs(mag) < MISSING_MAGNITUDE, mag, np.nan)
        if self.has_jacobians:
            values |= self._from_wcs(rows, values["x"], values["y"])
        return Objects.create(self._ids[rows], **values)

    def _from_wcs(self, rows: Integers, x: Floats, y: Floats) -> dict[str, Floats]:
        """Sky position and Jacobian at the given centre, or else at the stamp's."""
        sky, jacobians = np.full((2, len(rows)), np.nan), np.full((len(rows), 2, 2), np.nan)
        for index, row in enumerate(rows):
            image = self._stamps[row].image
            if wcs := self._header_wcs(image.header):
                given = np.array([[x[index]], [y[index]]])
                centre = 1 + np.where(
                    np.isnan(given), (np.array(image.plane_shape)[::-1, None] - 1) / 2, given
                )
                sky[:, index], jacobians[index] = np.ravel(wcs.to_sky(*centre)), wcs.jacobians(*centre)[0]
        return {"ra": sky[0], "dec": sky[1], "jacobian": jacobians}

    def _pixels(self, rows: Integers) -> tuple[ImageStack, ImageStack | None]:
        stamps = [self._stamps[row] for row in rows]
        pixels = ImageStack.from_images([as_floats(stamp.image.read()) for stamp in stamps])
        config, maps = self.config.input, self._stamps[0].maps
        for index, stamp in enumerate(stamps if "mask" in maps else ()):
            pixels[index][masked_by(stamp.maps["mask"].read(), config.mask_bits)] = np.nan
        if "segmentation" in maps and config.mask_neighbours:
            segments = ImageStack.from_images([stamp.maps["segmentation"].read() for stamp in stamps])
            x, y = self._card_values(rows, "X"), self._card_values(rows, "Y")
            mask_segments(pixels, segments.values, x, y, np.full(len(rows), np.nan))
        if "weight" not in maps:
            return pixels, None
        return pixels, ImageStack.from_images([s.inverse_variances(s.maps["weight"].read()) for s in stamps])
