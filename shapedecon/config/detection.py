"""Keys that steer the search for objects."""

from dataclasses import dataclass

from shapedecon.config.keys import key

_CELL_SIZE = 256


@dataclass(frozen=True)
class DetectionConfig:
    enabled: bool = key(False, "find the objects on each INPUT, which is then an image; `--detect` sets it")
    threshold: float = key(
        5.0, "window S/N above which a peak is an object; its weight rises from 0 there", at_least=3.5
    )
    cell_size: int | None = key(
        None,
        "largest side of a cell, which has one PSF; "
        f"by default {_CELL_SIZE}, or that of a cell coadd's own cells",
        at_least=32,
        at_most=1024,
    )
    sky_box: int = key(128, "side of the boxes in which the sky is estimated", at_least=32, at_most=1024)

    @property
    def largest_cell(self) -> int:
        return self.cell_size or _CELL_SIZE
