"""Keys that steer the paper's deconvolution."""

from dataclasses import dataclass
from typing import Literal

from shapedecon.config.keys import key


@dataclass(frozen=True)
class DeconvolutionConfig:
    enabled: bool = key(True, "make the paper's deconvolution (COEFFS and the columns that follow from it)")


@dataclass(frozen=True)
class ScaleConfig:
    criterion: Literal["deconvolved", "convolved"] = key(
        "deconvolved", "gamma minimises chi-squared of the model P f, or of the decomposition as in the paper"
    )
    search: Literal["global", "local"] = key(
        "global", "take the lowest chi-squared of all scales, or walk downhill as the paper's authors do"
    )
    alpha_max: float | None = key(
        None,
        "upper bound on alpha in pixels; inferred for each bin if absent; .inf leaves only the stamp's",
        above=0,
    )


@dataclass(frozen=True)
class FitConfig:
    pseudo_inverse: Literal["weighted", "plain"] = key(
        "weighted", "whether the pseudo-inverse uses the covariance of the convolved coefficients"
    )
    significance: float = key(
        3.0,
        "Gaussian sigmas at which chi-squared counts as too high, or its fall as real",
        above=0,
        at_most=10,
    )
    extra_orders: int = key(
        8, "how far the decomposition may rise above PSF order + galaxy order", at_least=0, at_most=20
    )
