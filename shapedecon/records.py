"""The plain records that pass between files and the measurement."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Table = NDArray[Any]


def as_floats(values: NDArray[Any]) -> Floats:
    """Numbers as float64, without a warning for the signalling NaNs that damaged files hold."""
    with np.errstate(invalid="ignore"):
        return values.astype(np.float64, copy=False)


@dataclass
class ImageStack:
    """Images of any sizes, laid end to end in one flat array."""

    stored: NDArray[Any]  # may have a file's type, until the `values` are asked for
    shapes: Integers  # (images, 2): ny, nx. (0, 0) stands for a missing image.

    @classmethod
    def from_cube(cls, cube: NDArray[Any]) -> Self:
        shapes = np.tile(np.array(cube.shape[1:], dtype=np.int64), (len(cube), 1))
        return cls(cube.reshape(-1), shapes)

    @classmethod
    def from_images(cls, images: Sequence[NDArray[Any]]) -> Self:
        shapes = np.array([image.shape for image in images], dtype=np.int64).reshape(-1, 2)
        return cls(np.concatenate([np.empty(0), *(as_floats(image).ravel() for image in images)]), shapes)

    @classmethod
    def joined(cls, stacks: Sequence[Self]) -> Self:
        values = np.concatenate([np.empty(0), *(stack.values for stack in stacks)])
        return cls(values, np.concatenate([np.empty((0, 2), np.int64), *(stack.shapes for stack in stacks)]))

    @property
    def values(self) -> Floats:
        if self.stored.dtype != np.float64 or not self.stored.flags.c_contiguous:
            self.stored = np.ascontiguousarray(as_floats(self.stored))
        return self.stored

    @cached_property
    def offsets(self) -> Integers:
        """Where each image starts in `values`, followed by the total length."""
        return np.concatenate(([0], np.cumsum(self.shapes.prod(axis=1)))).astype(np.int64)

    def __len__(self) -> int:
        return len(self.shapes)

    def __getitem__(self, index: int) -> Floats:
        return self.values[self.offsets[index] : self.offsets[index + 1]].reshape(self.shapes[index])

    def take(self, indices: Integers) -> Self:
        return self.from_images([self[index] for index in indices])


@dataclass(frozen=True)
class Objects:
    """What an input says about its objects. NaN stands for unknown; `create` fills it in."""

    ids: NDArray[Any]  # int64, or text (numpy "U")
    mag: Floats
    x: Floats  # first guess of the centre, 0-based within the stamp
    y: Floats
    noise: Floats  # pixel rms, used where there is no weight map
    image_x: Floats  # 1-based position on the parent image, where the PSF is evaluated
    image_y: Floats
    ra: Floats  # degrees
    dec: Floats
    psf_id: Integers  # 0-based row of a PSF table; -1 where the input names none
    jacobian: Floats | None  # (objects, 2, 2): [[du/dx, du/dy], [dv/dx, dv/dy]]; None: pixel frame

    @classmethod
    def create(cls, ids: NDArray[Any], **known: Any) -> Self:
        count = len(ids)
        psf_id, jacobian = known.pop("psf_id", None), known.pop("jacobian", None)
        numbers = {field.name: known.pop(field.name, None) for field in fields(cls)[1:-2]}
        if known:
            raise TypeError(f"unknown object properties: {sorted(known)}")
        return cls(
            ids=np.asarray(ids),
            psf_id=np.full(count, -1 if psf_id is None else psf_id, dtype=np.int64),
            jacobian=None if jacobian is None else np.full((count, 2, 2), jacobian, dtype=np.float64),
            **{
                name: np.full(count, np.nan if value is None else value, dtype=np.float64)
                for name, value in numbers.items()
            },
        )

    def __len__(self) -> int:
        return len(self.ids)

    def take(self, rows: Integers | slice) -> Self:
        columns = {field.name: getattr(self, field.name) for field in fields(self)}
        taken: dict[str, Any] = {name: c if c is None else c[rows] for name, c in columns.items()}
        return type(self)(**taken)


@dataclass(frozen=True)
class StampBatch:
    """Stamps with their objects. The measurement finds the masked pixels itself (`bad_pixels`), among them
    those that are not finite, lie at or below -1e29, or have no positive weight. So readers need not."""

    objects: Objects
    pixels: ImageStack
    weights: ImageStack | None = None  # inverse variance, same shapes as `pixels`
    epochs: tuple[Epochs, ...] = ()  # of combined exposures, input by input; `pixels` are then all missing

    @classmethod
    def bare(cls, objects: Objects, epochs: Sequence[Epochs] = ()) -> Self:
        return cls(
            objects, ImageStack(np.empty(0), np.zeros((len(objects), 2), np.int64)), None, tuple(epochs)
        )

    def __len__(self) -> int:
        return len(self.objects)

    def take(self, rows: Integers) -> Self:
        weights = None if self.weights is None else self.weights.take(rows)
        epochs = tuple(each.of_objects(rows, len(self)) for each in self.epochs)
        return type(self)(self.objects.take(rows), self.pixels.take(rows), weights, epochs)


@dataclass(frozen=True)
class PsfModels:
    """Shapelet PSFs in the stamps' pixel frame, pixel response included. Any positive flux will do."""

    beta: Floats
    order: Integers
    coeffs: Floats  # (models, coefficients), zero-padded above each model's order
    residual: Floats  # rms of (image - model) over rms of the image it was fitted to; NaN if unknown

    def __len__(self) -> int:
        return len(self.beta)


@dataclass(frozen=True)
class PsfImages:
    """Background-free PSF images along the stamps' axes. Any positive flux and any centring will do."""

    pixels: ImageStack
    sampling: float = 1.0  # size of a PSF pixel in stamp pixels: 0.25 if 4 times oversampled
    includes_pixel: bool = True  # False for an optical model that lacks the pixel response

    def __len__(self) -> int:
        return len(self.pixels)


@dataclass(frozen=True)
class PsfBatch:
    """The PSFs of a batch of stamps: as models, as images, or as both, row for row."""

    index: Integers  # for each object, its row in `models` and `images`; -1 if it has no PSF
    models: PsfModels | None = None
    images: PsfImages | None = None

    @classmethod
    def none(cls, count: int) -> Self:
        return cls(np.full(count, -1))

    def take(self, rows: Integers) -> Self:
        return type(self)(self.index[rows], self.models, self.images)


@dataclass(frozen=True)
class Epochs:
    """The stamps that one of several combined inputs has of a batch's objects: none, one or many each."""

    owners: Integers  # each stamp's object, as its row in the batch
    cutouts: Integers  # which of that object's stamps it is
    stamps: StampBatch  # their Jacobians count even if the shears stay in the pixel frame
    psfs: PsfBatch
    band: str = ""
    zero_point: float | None = None

    def of_objects(self, rows: Integers, count: int) -> Self:
        """Those of some of the batch's `count` objects."""
        places = np.full(count, -1)
        places[rows] = np.arange(len(rows))
        kept = np.flatnonzero(places[self.owners] >= 0)
        some = places[self.owners[kept]], self.cutouts[kept], self.stamps.take(kept), self.psfs.take(kept)
        return type(self)(*some, self.band, self.zero_point)
