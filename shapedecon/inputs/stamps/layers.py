"""An image with the maps that go with it: weights, a mask and a segmentation."""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from shapedecon.config.inputs import InputConfig
from shapedecon.errors import InputError
from shapedecon.fits.file import FitsFile
from shapedecon.fits.hdu import READ_BYTES, Extent, Hdu, Stream, as_floats
from shapedecon.fits.image import ImageHdu
from shapedecon.fits.tiles import CompressedImageHdu
from shapedecon.records import Floats, ImageStack, Integers

MAP_KEYS = ("weight", "mask", "segmentation")

# The role of an HDU by its name. Only weights are taken unasked: a mask's bits may well mark detections.
_WEIGHT_TYPES = {
    **dict.fromkeys(("WEIGHT", "WEIGHTS", "WGT", "WHT", "IVAR", "INVVAR"), "weight"),
    **dict.fromkeys(("VARIANCE", "VAR"), "variance"),
    **dict.fromkeys(("RMS", "ERR", "ERROR", "SIGMA"), "rms"),
}
_OTHER_MAPS = {
    **dict.fromkeys(("MASK", "MSK", "BMASK", "BADPIX", "DQ", "FLAGS"), "mask"),
    **dict.fromkeys(("SEG", "SEGMAP", "SEGMENTATION"), "segmentation"),
    **dict.fromkeys(("CTX", "PSF", "BACKGROUND", "BKG"), ""),
}
_IN_MEMORY_PIXELS = 1 << 24


class Plane:
    """A two-dimensional image to cut windows from. Only a small one is held in memory."""

    def __init__(self, hdu: ImageHdu) -> None:
        if len(hdu.plane_shape) != 2:
            raise hdu.error(f"has the shape {hdu.shape}, not that of one image", "Give a 2-D image.")
        self.hdu, self.shape = hdu, hdu.plane_shape
        self._unpacked: IO[bytes] | None = None

    def close(self) -> None:
        if self._unpacked:
            self._unpacked.close()

    @property
    def dtype(self) -> np.dtype[Any]:
        """A type that holds every value: a BLANK anywhere in an integer image reads as NaN."""
        if any(card in self.hdu.header for card in ("BLANK", "ZBLANK")):
            return np.dtype(np.float64)
        return self._window(slice(0, 1), slice(0, 1)).dtype.newbyteorder("=")

    def cut(
        self, corners: Integers, sides: Integers, outside: float, dtype: DTypeLike = np.float64
    ) -> ImageStack:
        """Squares whose first pixels lie at `corners` (x, y), with `outside` beyond the image's edge."""
        stack = ImageStack(np.empty(np.sum(sides**2), dtype), np.stack([sides, sides], axis=1))
        starts, stops = np.maximum(corners, 0), np.minimum(corners + sides[:, None], self.shape[::-1])
        bounds = np.column_stack([stack.offsets[:-1], sides, corners, starts, stops])[sides > 0]
        with np.errstate(invalid="ignore"):
            for offset, side, left, top, x0, y0, x1, y1 in bounds.tolist():
                square = stack.values[offset : offset + side * side].reshape(side, side)
                if min(x1 - x0, y1 - y0) < side:
                    square[:] = outside
                square[y0 - top : y1 - top, x0 - left : x1 - left] = self._window(
                    slice(y0, y1), slice(x0, x1)
                )
        return stack

    def _window(self, rows: slice, columns: slice) -> NDArray[Any]:
        if self.shape[0] * self.shape[1] <= _IN_MEMORY_PIXELS:
            return self._whole[rows, columns]
        starts, width = (
            np.arange(rows.start, rows.stop) * self.shape[1] + columns.start,
            columns.stop - columns.start,
        )
        return self._spans(starts, np.full(len(starts), width)).reshape(-1, width)

    @cached_property
    def _whole(self) -> NDArray[Any]:
        return self.hdu.read()

    @cached_property
    def _spans(self) -> Callable[..., NDArray[Any]]:
        """A large compressed image is unpacked once, to a nameless file: its tiles span whole rows."""
        hdu = self.hdu
        if not isinstance(hdu, CompressedImageHdu):
            return hdu.spans
        step = max(1, READ_BYTES // 8 // self.shape[1]) * self.shape[1]
        dtype = np.dtype(np.float64) if hdu.blank is not None else None
        try:
            self._unpacked = tempfile.TemporaryFile()  # noqa: SIM115
            for start in range(0, hdu.size, step):
                band = hdu.spans(np.array([start]), np.array([min(step, hdu.size - start)]))
                dtype = band.dtype if dtype is None else dtype
                self._unpacked.write(band.astype(dtype, copy=False).data)
            self._unpacked.flush()
        except OSError as error:
            remedy = "Set TMPDIR to a folder with room for it, or unpack it with funpack."
            raise hdu.error(f"cannot be unpacked ({error.strerror})", remedy) from None
        copy = Hdu(hdu.header, Extent(Stream(self._unpacked), hdu.index, 0, 0, self._unpacked.tell()))
        return lambda starts, lengths: copy.read_spans(starts, lengths, np.dtype(dtype))


@dataclass
class Layers:
    image: ImageHdu
    maps: dict[str, ImageHdu] = field(default_factory=dict)  # by the names in MAP_KEYS
    weight_type: str = "weight"
    unused: dict[str, str] = field(default_factory=dict)  # names of the maps beside the image, by key

    def add_map(self, key: str, hdu: ImageHdu, weight_type: str) -> None:
        if hdu.plane_shape != self.image.plane_shape:
            cause = f"has the shape {hdu.plane_shape}, but its image has {self.image.plane_shape}"
            raise hdu.error(cause, f"Give a {key} map on the image's own pixels.")
        self.maps[key] = hdu
        self.unused.pop(key, None)
        if key == "weight":
            self.weight_type = weight_type

    def inverse_variances(self, values: NDArray[Any]) -> Floats:
        """Values of the weight map as inverse variances, with 0 where they mask."""
        values = as_floats(values)
        with np.errstate(all="ignore"):
            if self.weight_type == "weight":
                return np.where(np.isfinite(values) & (values > 0), values, 0.0)
            # SExtractor and SWarp give a pixel without data an rms or variance of 1e30.
            usable = (values > 0) & (values < 1e29)
            return np.where(usable, 1 / (values if self.weight_type == "variance" else values**2), 0.0)

    @property
    def details(self) -> dict[str, str]:
        return {
            self.weight_type if key == "weight" else key: f"{hdu.header.source}, HDU {hdu.name or hdu.index}"
            for key, hdu in self.maps.items()
        }

    @property
    def notes(self) -> list[str]:
        return [
            f"HDU {name} is not used; set input.{key} to '{{name}}[{name}]' to use it."
            for key, name in self.unused.items()
        ]


def find_layers(fits: FitsFile, config: InputConfig) -> list[Layers]:
    """The images of a file, or the one that `input.hdu` names, each with the weight map that follows it."""
    chosen = None if config.hdu is None else fits.image(config.hdu)
    found: list[Layers] = []
    for hdu in fits.images:
        if hdu is chosen or (hdu.name not in _WEIGHT_TYPES and hdu.name not in _OTHER_MAPS):
            found.append(Layers(hdu))
        elif not found:
            continue
        elif hdu.name in _WEIGHT_TYPES:
            if "weight" not in found[-1].maps and not config.weight:
                found[-1].add_map("weight", hdu, _WEIGHT_TYPES[hdu.name])
        elif _OTHER_MAPS[hdu.name]:
            found[-1].unused[_OTHER_MAPS[hdu.name]] = hdu.name
    found = [layers for layers in found if chosen in (None, layers.image)]
    if not found:
        raise InputError(fits.path, "holds no image of the sky", f"{fits.contents} Name one in input.hdu.")
    return found


def add_maps(images: list[Layers], key: str, fits: FitsFile, hdu: str | None, config: InputConfig) -> None:
    """Give each image its map from the file that `input.KEY` names."""
    maps = fits.images if hdu is None else [image for image in fits.images if image.name == hdu.upper()]
    maps = maps or ([] if hdu is None else [fits.image(hdu)])
    if len(maps) != len(images):
        cause = f"holds {len(maps)} images where input.{key} needs {len(images)}"
        raise InputError(fits.path, cause, f"{fits.contents} Choose one, as in {fits.path.name}[1].")
    for layers, image in zip(images, maps, strict=True):
        if image is layers.image:
            raise image.error(f"is the image itself, not its {key} map", f"Check input.{key}.")
        named_type = _WEIGHT_TYPES.get(image.name, "weight")
        layers.add_map(key, image, named_type if config.weight_type == "weight" else config.weight_type)


def masked_by(values: NDArray[Any], bits: int | None) -> NDArray[np.bool_]:
    """The pixels that a mask map marks with any of `bits`."""
    if bits is None:
        return np.asarray(values != 0)
    with np.errstate(invalid="ignore"):
        # Through the unsigned type of the same width, so that a set top bit sets no higher ones.
        flags = values.astype(f"u{values.itemsize}" if values.dtype.kind in "iu" else np.int64)
        return (flags.astype(np.uint64) & np.uint64(bits) != 0) | np.isnan(values)
