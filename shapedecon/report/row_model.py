"""From a catalogue row back to a model."""

from typing import Any

import numpy as np

from shapedecon.algebra.model import Shapelet
from shapedecon.flags import Flag


def has_model(row: Any) -> bool:
    return bool(np.isfinite(row["COEFFS"]).all() and row["ALPHA"] > 0)


def model_from_row(row: Any) -> Shapelet:
    """The deconvolved galaxy of one catalogue row, in the pixel frame of its stamp.

    Its origin is at (X, Y) there, so `model.draw(stamp.shape, (row["X"], row["Y"]))` lines up with the
    stamp. Raises ValueError for a row that has no coefficients.
    """
    if not has_model(row):
        raise ValueError(f"object {row['ID']} has no model: {'; '.join(Flag.words(int(row['FLAGS'])))}")
    return Shapelet(row["COEFFS"], row["ALPHA"]).with_order(int(row["NMAX_F"]))
