"""The mean shear of catalogues."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

from shapedecon.analysis.shear.estimators import Estimate, Estimates
from shapedecon.analysis.shear.gathering import Group, gather
from shapedecon.analysis.shear.safety import selection_warnings
from shapedecon.analysis.shear.selection import DISTANCE, Catalogs, Request, Selection
from shapedecon.analysis.shear.splits import Split
from shapedecon.config.paths import PathName

LINEAR_RANGE = 0.1  # of |g|; there the calibrated shear is 1% to 2% high
_FEWEST_PATCHES = 20


@dataclass(frozen=True)
class MeanShear:
    frame: Literal["pixel", "sky"] | None
    """None for rows given as an array. On the sky, u points west and v north."""
    overall: Estimates
    by: str | None
    groups: tuple[Group, ...]
    warnings: tuple[str, ...]
    cuts: tuple[str, ...] = ()
    around: tuple[float, float] | None = None
    """RA and DEC of the lens. Then each g1 is the tangential shear, and each g2 the cross shear."""
    resampled: str = "rows"
    """What the errors take to be independent."""


def mean_shear(
    catalogs: Catalogs,
    *,
    by: str | None = None,
    edges: Sequence[float] | None = None,
    block: int = 1,
    cuts: str | Sequence[str] = (),
    join: PathName | None = None,
    match_radius: float | None = None,
    around: tuple[float, float] | None = None,
    patch: float | None = None,
) -> MeanShear:
    """Mean shear with bootstrap errors, of catalogue files (streamed) or of an array of their rows.

    `by` names a column or a colour to split by: at `edges` if given, else by value for integers and in fifths
    for other numbers. `cuts` are texts such as "CAL_SNR > 10". The calibrated shear includes the response of
    both, where the catalogue holds it. `join` names a table whose columns they may use too; it is matched by
    ID, or by position within `match_radius` arcseconds.

    `around` is the RA and DEC of a lens, in degrees. The groups are then rings with `edges` in arcminutes, g1
    is the tangential shear and g2 the cross shear. Rows in an array are taken to be in the sky frame.

    The bootstrap keeps together each `block` of consecutive rows (use 2 for a ring test in pairs), or each
    patch of sky that is `patch` arcminutes wide.
    """
    if block < 1 or (edges is not None and by is None and around is None):
        raise ValueError("block must be at least 1, and edges need a column to split by")
    if around is not None:
        if by is not None:
            raise ValueError("the groups around a lens are rings; choose its galaxies with cuts")
        ra, dec = around
        by, around = DISTANCE, (float(ra), float(dec))
    request = Request(block, [cuts] if isinstance(cuts, str) else cuts, join, match_radius, around, patch)
    selection = Selection(catalogs, request, [] if by is None else [by])
    splits = [] if by is None else [Split.of(selection, edges)]
    tally, of_splits = gather(selection, splits)
    overall, groups = tally.estimates(), of_splits[0] if splits else ()

    warnings = [*selection_warnings(selection), *_estimate_warnings(overall, groups)]
    if selection.stated_cuts and not overall.rows:
        warnings.append("No row passes the cuts.")
    if patch is not None and 0 < tally.piles < _FEWEST_PATCHES:
        warnings.append(f"The rows fill only {tally.piles} patches, too few for errors. Use smaller ones.")
    if around is not None and overall.rows:
        warnings += _ring_warnings([group for group in groups if group.low < group.high], edges is None)
    name, stated = selection.named[0].name if splits else None, tuple(map(str, selection.stated_cuts))
    return MeanShear(
        selection.frame, overall, name, groups, tuple(warnings), stated, around, selection.resampled
    )


def _estimate_warnings(overall: Estimates, groups: Sequence[Group]) -> Iterator[str]:
    named = [("all rows", overall), *((group.label, group.estimates) for group in groups)]
    calibrated = [(label, estimates.calibrated) for label, estimates in named if estimates.calibrated]
    if any(math.isnan(estimate.g1_err) for _, estimate in calibrated):
        yield "Do not use a calibrated shear of unknown error: too few galaxies respond to shear."
    if strong := [label for label, estimate in calibrated if _is_strong(estimate)]:
        yield (
            f"|g| is above {LINEAR_RANGE:g}, beyond the linear range, for: {'; '.join(strong)}. "
            "The calibrated shear is high by 1% to 2% at 0.1, and by about 5% at 0.2."
        )


def _is_strong(estimate: Estimate) -> bool:
    """Noise alone shall not count."""
    modulus = math.hypot(estimate.g1, estimate.g2)
    return modulus > LINEAR_RANGE and modulus > estimate.g1_err + estimate.g2_err


def _ring_warnings(rings: Sequence[Group], are_default: bool) -> Iterator[str]:
    remedy = "Check the lens's RA and DEC, which are in degrees"
    if not any(ring.estimates.rows for ring in rings):
        yield f"No row lies in the rings. {remedy}, and the edges, which are in arcminutes."
    elif are_default and rings[0].low > rings[-1].high / 2:
        yield f"The nearest rows lie about {rings[0].low:g} arcminutes from the lens. {remedy}."
