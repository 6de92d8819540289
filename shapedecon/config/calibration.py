"""Keys that steer the calibrated shear."""

from dataclasses import dataclass

from shapedecon.config.keys import key


@dataclass(frozen=True)
class CalibrationConfig:
    enabled: bool = key(True, "measure the calibrated shear (the CAL_ columns)")
    sigma: float | None = key(
        None, "scale of the window in pixels; chosen from the PSFs if absent", at_least=0.5, at_most=100
    )
    damping: float = key(10.0, "C in e = quadrupole / (flux + C), in units of the flux's noise", at_least=0)
    snr_min: float = key(6.0, "window S/N at which the smooth cut is one half", at_least=0)
    snr_width: float = key(3.0, "the S/N cut rises from 0 to 1 over snr_min +- this", above=0)
    size_min: float = key(0.05, "window size (0 for a star, 2 for a flat sky) at which the cut is one half")
    size_width: float = key(0.15, "the size cut rises from 0 to 1 over size_min +- this", above=0)
    noise_draws: int = key(1, "pairs of opposite noise draws that are averaged", at_least=1, at_most=64)
