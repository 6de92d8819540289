"""Keys that steer bins and the order iteration."""

from dataclasses import dataclass

from shapedecon.config.keys import key
from shapedecon.limits import MAX_GALAXY_ORDER


@dataclass(frozen=True)
class BinningConfig:
    mag_edges: tuple[float, ...] | None = key(
        None, "edges of the magnitude bins; chosen from the data if absent"
    )


@dataclass(frozen=True)
class OrderConfig:
    initial: int = key(2, "first guess of a bin's order", at_least=2, at_most=MAX_GALAXY_ORDER)
    max: int = key(8, "ceiling of a bin's order", at_least=2, at_most=MAX_GALAXY_ORDER)
    fixed: int | None = key(None, "use this order, with no iteration", at_least=2, at_most=MAX_GALAXY_ORDER)
