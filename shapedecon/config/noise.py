"""Keys that describe the pixel noise."""

from dataclasses import dataclass

from shapedecon.config.keys import key


@dataclass(frozen=True)
class NoiseConfig:
    correlation: str | None = key(
        None, "FITS image of the noise correlation function, or `measure` to take it from blank sky"
    )
    gain: float | None = key(
        None,
        "electrons for each unit of the pixels; adds the sources' own noise to a map or rms of the sky alone",
        above=0,
    )
    mask_flat: bool = key(
        True, "mask regions of one constant value amid noisy data, such as the zeros beyond a chip's edge"
    )
