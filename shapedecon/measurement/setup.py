"""The choices that are made once a run, from a sample of its stamps and PSFs."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from shapedecon.algebra.indexing import mode_count
from shapedecon.config.schema import Config
from shapedecon.errors import InputError
from shapedecon.limits import MAX_CORRELATION_LAG, MAX_PSF_ORDER
from shapedecon.measurement import correlation as noise_correlation
from shapedecon.measurement.adaptive import adaptive_moments
from shapedecon.measurement.calibration.choice import choose_window
from shapedecon.measurement.psf_arrays import psf_table
from shapedecon.measurement.psf_fit import PsfFit, fit_psf
from shapedecon.measurement.psf_table import Psf, load_psf
from shapedecon.records import Floats, PsfBatch, StampBatch

_PSFS_SAMPLED, _PSFS_FITTED = 64, 5
_POOR_MODEL_RESIDUAL = 0.05
_CALIBRATION_RESIDUAL, _CALIBRATION_TAIL = 1e-3, 5e-3


@dataclass(frozen=True)
class Setup:
    psf_order: int  # of the models fitted to PSF images; for given models, the highest seen
    psf_scale_ratio: float  # their scale over the image's adaptive sigma
    window_sigma: float  # pixels
    noise_correlation: tuple[tuple[float, ...], ...] = ()  # covariance over the stated variance, centred
    warnings: tuple[str, ...] = ()

    def correlation_image(self) -> Floats:
        side = len(self.noise_correlation)
        return np.array(self.noise_correlation, dtype=np.float64).reshape(side, side)

    def to_dict(self) -> dict[str, Any]:
        return {
            "psf_order": self.psf_order,
            "psf_scale_ratio": self.psf_scale_ratio,
            "window_sigma": self.window_sigma,
            "noise_correlation": [list(row) for row in self.noise_correlation],
            "warnings": list(self.warnings),
        }

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        """Raises KeyError, TypeError or ValueError if `values` is not what `to_dict` gives."""
        setup = cls(
            int(values["psf_order"]),
            float(values["psf_scale_ratio"]),
            float(values["window_sigma"]),
            tuple(tuple(map(float, row)) for row in values["noise_correlation"]),
            tuple(map(str, values["warnings"])),
        )
        if not (0 <= setup.psf_order <= MAX_PSF_ORDER and 0 < setup.psf_scale_ratio < 100):
            raise ValueError("psf_order or psf_scale_ratio is out of range")
        if not 0 < setup.window_sigma < 1000:
            raise ValueError("window_sigma is out of range")
        correlation = setup.correlation_image()
        if len(correlation) not in (0, 2 * MAX_CORRELATION_LAG + 1) or not np.isfinite(correlation).all():
            raise ValueError("noise_correlation has the wrong size or is not finite")
        return setup


def choose_setup(
    samples: Sequence[tuple[StampBatch, PsfBatch]], config: Config, correlation: Floats | None = None
) -> Setup:
    """`correlation` is the image that `noise.correlation` names, if it names one."""
    psfs = _sample_psfs([batch for _, batch in samples])
    if not psfs and any(len(stamps) for stamps, _ in samples):
        raise InputError(
            "the PSF",
            "none of the sampled objects has a usable one",
            "A PSF needs finite values, a positive flux and a single peak. Check also PSF_ID and positions.",
        )
    order, ratio, warnings = _choose_psf_model(psfs, config)

    covariance = np.empty((0, 0))
    if correlation is not None:
        covariance = noise_correlation.from_image(correlation)
    elif config.noise.correlation == "measure":
        covariance = noise_correlation.from_blank_sky(stamps for stamps, _ in samples)

    sides = np.concatenate([[], *(stamps.pixels.shapes.min(axis=1) for stamps, _ in samples)])
    sigma, window_warnings = choose_window(
        [psf for psf, _ in psfs], sides[sides > 0], config.calibration.sigma
    )
    if config.calibration.enabled:
        warnings += window_warnings + _model_only_warnings([batch for _, batch in samples])
    lags = tuple(tuple(float(f"{value:.6g}") for value in row) for row in covariance.round(9))
    return Setup(order, round(ratio, 4), sigma, lags, tuple(warnings))


def _sample_psfs(batches: Sequence[PsfBatch]) -> list[tuple[Psf, bool]]:
    """Usable PSFs spread over the sample, each with whether it came as a model."""
    objects = [(batch, row) for batch in batches for row in np.unique(batch.index, return_index=True)[1]]
    psfs: dict[bytes, tuple[Psf, bool]] = {}
    for batch, row in objects[:: math.ceil(len(objects) / _PSFS_SAMPLED) or 1]:
        table, rows = psf_table(batch.take(np.array([row])), 0, 1.0)
        psf = load_psf(table, rows[0])
        if psf.square.size:
            psfs[psf.image.pixels.tobytes()] = (psf, batch.models is not None)
    return list(psfs.values())


def _choose_psf_model(psfs: Sequence[tuple[Psf, bool]], config: Config) -> tuple[int, float, list[str]]:
    highest_given = max((len(psf.square) - 1 for psf, is_model in psfs if is_model), default=0)
    images = [psf.image.pixels for psf, is_model in psfs if not is_model]
    images = images[:: math.ceil(len(images) / _PSFS_FITTED) or 1]
    if not images:
        return highest_given, 1.0, []
    fits = sorted(_fit_each(images, config.psf.order), key=lambda fit: fit.model.order)
    order = max(fits[len(fits) // 2].model.order, highest_given)
    if any(fit.model.order != order for fit in fits):
        fits = _fit_each(images, order)
    ratio = float(np.median([fit.model.scale / adaptive_moments(fit.image)[2] for fit in fits]))
    residual = max(fit.residual for fit in fits)
    warnings = [
        f"The PSF's shapelet model of order {order} leaves a residual of {residual:.1%}, which biases "
        "G1 and G2. Use a less noisy or better sampled PSF image, or raise psf.order."
    ]
    return order, ratio, warnings if residual > _POOR_MODEL_RESIDUAL else []


def _fit_each(images: Sequence[Floats], order: int | None) -> list[PsfFit]:
    """One bad PSF among several must not stop a run."""
    fits, failures = [], []
    for image in images:
        try:
            fits.append(fit_psf(image, order=order))
        except InputError as error:
            failures.append(InputError("the PSF", error.cause, error.remedy))
    if not fits:
        raise failures[0]
    return fits


def _model_only_warnings(batches: Sequence[PsfBatch]) -> list[str]:
    """With no image, the calibration takes the model for the truth."""
    misfits, tails = [0.0], [0.0]
    for batch in batches:
        models = batch.models
        if models is not None and batch.images is None:
            for row in np.unique(batch.index[(batch.index >= 0) & (batch.index < len(models))])[
                :_PSFS_SAMPLED
            ]:
                misfits.append(models.residual[row])
                if np.isnan(models.residual[row]) and models.order[row] > 0:
                    tails.append(_tail(models.coeffs[row], models.order[row]))
    misfit, tail = np.nanmax(misfits), np.nanmax(tails)
    if misfit > _CALIBRATION_RESIDUAL:
        doubt = f"which missed its image by {misfit:.2%}. That"
    elif tail > _CALIBRATION_TAIL:
        doubt = f"whose highest orders still hold {tail:.1%} of it. Unless the model is exact, that"
    else:
        return []
    return [
        f"The PSF is given only as a model, {doubt} can bias the calibrated shear by more than 0.001. "
        "Give the PSF image itself, or a model of higher order."
    ]


def _tail(coeffs: Floats, order: int) -> float:
    """Four orders, because the best scale can empty the last two."""
    with np.errstate(all="ignore"):
        tail = coeffs[mode_count(max(order - 4, 0)) : mode_count(order)]
        return float(np.linalg.norm(tail) / np.linalg.norm(coeffs))
