"""What a report needs from a catalogue, in bounded memory."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from shapedecon.config.paths import PathName
from shapedecon.outputs.catalog import Catalog, iter_rows, read_catalog
from shapedecon.records import Integers, Table
from shapedecon.shear.estimators import SHEAR_COLUMNS, Estimate, Estimates
from shapedecon.shear.splits import Split, gather

SAMPLE_ROWS = 20_000
_SAME_PSF_SHAPE = 1e-3
_TREND_COLUMNS = ("MAG", "SNR", "PSF_E1", "PSF_E2")


class TrendPoint(NamedTuple):
    position: float  # median of the column in the group
    estimates: Estimates


@dataclass(frozen=True)
class Digest:
    """The shears come from all rows; distributions are drawn from `sample`."""

    catalog: Catalog
    sample: Table
    sample_rows: Integers  # where the sample's rows are in the catalogue
    shear: Estimates
    trends: dict[str, list[TrendPoint]]

    @property
    def modelled(self) -> bool:
        """Whether the rows have the elliptical model."""
        bits = self.catalog.bits
        disabled = bits["COUNT"][(bits["COLUMN"] == "MODEL_FLAGS") & (bits["NAME"] == "DISABLED")]
        return self.catalog.config.model.enabled and disabled.tolist() == [0]

    def trend(self, column: str, estimator: str, component: int) -> np.ndarray:
        """Positions, values and errors of one shear component, for the groups that have all three."""
        points = []
        for position, estimates in self.trends[column]:
            estimate: Estimate | None = getattr(estimates, estimator)
            if estimate is not None:
                points.append(
                    (position, getattr(estimate, f"g{component}"), getattr(estimate, f"g{component}_err"))
                )
        values = np.array(points).reshape(-1, 3)
        return values[np.isfinite(values).all(axis=1) & (values[:, 2] > 0)].T


def _split(column: str, values: np.ndarray) -> Split:
    """A PSF whose shape varies only through the WCS gets one group."""
    known = values[np.isfinite(values)]
    if column.startswith("PSF") and len(known) and np.ptp(known) < _SAME_PSF_SHAPE:
        return Split.at_edges(column, (-1, 1))
    return Split.from_values(column, [values])


def digest_catalog(path: PathName, block: int = 1) -> Digest:
    catalog = read_catalog(path, ())
    total = int(catalog.inputs["COUNT"].sum())
    chosen = np.sort(np.random.default_rng(0).choice(total, min(total, SAMPLE_ROWS), replace=False))
    parts, start = [], 0
    for rows in iter_rows(path):
        parts.append(rows[chosen[(chosen >= start) & (chosen < start + len(rows))] - start])
        start += len(rows)
    sample = np.concatenate(parts)

    splits = [_split(column, sample[column]) for column in _TREND_COLUMNS]
    shear, groups = gather(lambda: iter_rows(path, (*SHEAR_COLUMNS, *_TREND_COLUMNS)), splits, block)
    trends = {
        split.column: [
            TrendPoint(float(np.median(sample[split.column][members])), of_split[group].estimates)
            for group, members in split.members(sample)
            if group >= 0
        ]
        for split, of_split in zip(splits, groups, strict=True)
    }
    return Digest(catalog, sample, chosen, shear, trends)
