"""Keys that describe the pixel noise."""

from dataclasses import dataclass

from shapedecon.config.keys import key


@dataclass(frozen=True)
class NoiseConfig:
    correlation: str | None = key(
        None, "FITS image of the noise correlation function, or `measure` to take it from blank sky"
    )
