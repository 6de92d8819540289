"""The plain Python face of the compiled measurement."""

import hashlib
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from shapedecon.algebra.indexing import from_square, mode_count
from shapedecon.algebra.model import Shapelet
from shapedecon.columns import CATALOG_COLUMNS, COEFFICIENT_COLUMNS, RowLayout, blank_rows, catalog_dtype
from shapedecon.config.schema import Config
from shapedecon.flags import CalFlag, Flag
from shapedecon.jit.blas import one_blas_thread
from shapedecon.limits import MAX_GALAXY_ORDER
from shapedecon.measurement.batch import Inputs, Options, measure_batch
from shapedecon.measurement.calibration.learning import halves_of
from shapedecon.measurement.calibration.peak_table import PEAK
from shapedecon.measurement.calibration.shapes import ShapeEstimator
from shapedecon.measurement.calibration.shears import shear_table, store_shears
from shapedecon.measurement.deconvolution.order_choice import fit_options
from shapedecon.measurement.deconvolution.store import empty_store
from shapedecon.measurement.model.prior import EVIDENCE, Prior, prior_records
from shapedecon.measurement.model.tables import model_tables
from shapedecon.measurement.psf_arrays import psf_table
from shapedecon.measurement.psf_table import Psf, load_psf
from shapedecon.measurement.setup import Setup
from shapedecon.methods import METHODS
from shapedecon.records import Floats, Integers, PsfBatch, StampBatch, Table

_NOT_MEASURED = ("ID", "MAG", "RA", "DEC", "TILE", "BIN", "X_IMAGE", "Y_IMAGE", *COEFFICIENT_COLUMNS)
_MEASURED_NAMES = [c.name for c in CATALOG_COLUMNS if c.name not in _NOT_MEASURED and not c.by_side]
_MEASURED = np.dtype(
    [*((name, catalog_dtype(RowLayout(0))[name]) for name in _MEASURED_NAMES), *EVIDENCE], align=True
)
_BLANK_ROW = blank_rows(1, _MEASURED)


class _Pass(NamedTuple):
    """What the compiled pass over a batch leaves."""

    rows: Table
    coeffs: Floats
    errors: Floats
    peaks: Table


class Measurer:
    """Measures batches. A row depends only on its own stamp, PSF and ID, the configuration and the setup."""

    def __init__(self, config: Config, setup: Setup) -> None:
        self._setup, self._method = setup, METHODS[config.method]
        self._store, self._sides = empty_store(), config.calibration.sides
        self._fits_model = config.model.enabled
        self.estimator = ShapeEstimator(config.calibration, setup.weights)
        self._options = Options(
            deconvolve=config.deconvolution.enabled,
            fit=fit_options(config),
            tables=model_tables(),
            calibrate=config.calibration.enabled,
            window_scale=float(setup.window_sigma),
            weighting=self.estimator.weighting,
            seed=np.uint64(config.seed),
            correlation=setup.correlation_image(),
            gain=float(config.noise.gain or np.inf),
            mask_flat=config.noise.mask_flat,
        )

    def coefficient_order(self, highest_bin_order: int) -> int:
        """The order that the catalogue's coefficient columns must reach."""
        of_psf, of_bin, constant = self._method.galaxy_order
        return of_psf * self._setup.psf_order + of_bin * highest_bin_order + constant

    def psf_of(self, psfs: PsfBatch, row: int) -> Psf:
        table, rows = psf_table(
            psfs.take(np.array([row])), self._setup.psf_order, self._setup.psf_scale_ratio
        )
        return load_psf(table, rows[0])

    def psf_model(self, psfs: PsfBatch, row: int) -> Shapelet | None:
        """The model that object `row` is deconvolved with."""
        psf = self.psf_of(psfs, row)
        return Shapelet(from_square(psf.square, len(psf.square) - 1), psf.beta) if psf.square.size else None

    def locate(self, stamps: StampBatch) -> tuple[Floats, Floats]:
        """The columns SNR and SIZE alone."""
        no_psfs = PsfBatch(np.full(len(stamps), -1))
        rows = self.measure(stamps, no_psfs, 2, np.inf, width_order=2, calibrate=False, deconvolve=False)
        return rows["SNR"].astype(float), rows["SIZE"].astype(float)

    def peaks(self, stamps: StampBatch, psfs: PsfBatch) -> tuple[Table, Integers]:
        """For `ShapeEstimator`: their peaks, and each object's own group, or -1 if it is flagged."""
        done = self._run(stamps, psfs, 2, np.inf, 2, self._options._replace(deconvolve=False))
        return done.peaks, np.where(done.rows["CAL_FLAGS"], -1, np.arange(len(stamps)))

    def model_evidence(self, stamps: StampBatch, psfs: PsfBatch) -> Table:
        """The elliptical models alone, made with the built-in prior, and their fields of `EVIDENCE`."""
        options = self._options._replace(calibrate=False, deconvolve=False)
        return self._run(stamps, psfs, 2, np.inf, 2, options, prior_records([Prior()], learning=True)).rows

    def measure(
        self,
        stamps: StampBatch,
        psfs: PsfBatch,
        orders: ArrayLike,
        alpha_max: ArrayLike,
        *,
        width_order: int,
        calibrate: bool = True,
        deconvolve: bool = True,
        detected: Table | None = None,
        priors: Table | None = None,
    ) -> Table:
        """Catalogue rows, given each object's order guess and bound on alpha. TILE and BIN are left 0.

        The calibrated shear of `detected` objects is theirs, and is not measured on the stamps. The
        elliptical model is fitted if there are `priors`: the `prior_records` of each object, or one for all.
        """
        count, objects = len(stamps), stamps.objects
        options = self._options._replace(
            calibrate=calibrate and self._options.calibrate and detected is None,
            deconvolve=deconvolve and self._options.deconvolve,
        )
        measured, coeffs, errors, peaks = self._run(
            stamps, psfs, orders, alpha_max, width_order, options, priors
        )
        if not self._options.deconvolve:
            measured["FLAGS"] = (measured["FLAGS"] if detected is None else 0) | Flag.DISABLED
        if detected is not None:
            measured["NOISE"] = np.where(np.isnan(measured["NOISE"]), objects.noise, measured["NOISE"])
        # Only a method that takes its order from the PSF can outgrow the columns.
        measured["FLAGS"][measured["NMAX_F"] > width_order] |= Flag.NO_PSF

        rows = blank_rows(count, catalog_dtype(RowLayout(width_order, self._sides), objects.ids.dtype))
        for name in _MEASURED_NAMES:
            rows[name] = measured[name]
        rows["ID"], rows["MAG"], rows["RA"], rows["DEC"] = objects.ids, objects.mag, objects.ra, objects.dec
        rows["X_IMAGE"], rows["Y_IMAGE"] = objects.image_x, objects.image_y
        rows["COEFFS"], rows["COEFFS_ERR"] = coeffs, errors
        rows["EXPOSURES"], rows["CAL_EXPOSURES"] = 1, 0
        if options.calibrate:
            sides = self.estimator.sides(peaks, count)
            detected = shear_table(sides, rows["CAL_FLAGS"], rows["EXPOSURES"], np.empty((count, 0)))
        elif detected is not None and not self._options.calibrate:
            detected = detected.copy()
            detected["flags"] |= CalFlag.DISABLED
        if detected is not None:
            store_shears(detected, objects.jacobian, (), rows)
        return rows

    def _run(
        self,
        stamps: StampBatch,
        psfs: PsfBatch,
        orders: ArrayLike,
        alpha_max: ArrayLike,
        width_order: int,
        options: Options,
        priors: Table | None = None,
    ) -> _Pass:
        count, objects = len(stamps), stamps.objects
        table, psf_rows = psf_table(psfs, self._setup.psf_order, self._setup.psf_scale_ratio)
        chosen = np.resize(priors, count) if priors is not None and self._fits_model else prior_records([])
        inputs = Inputs(
            _floats(stamps.pixels.values),
            np.empty(0) if stamps.weights is None else _floats(stamps.weights.values),
            stamps.pixels.offsets,
            np.array(stamps.pixels.shapes, dtype=np.int64, order="C"),
            _floats(objects.x),
            _floats(objects.y),
            _floats(objects.noise),
            np.empty((0, 2, 2)) if objects.jacobian is None else _floats(objects.jacobian),
            _random_keys(objects.ids),
            psf_rows,
            np.argsort(psf_rows, kind="stable"),
            np.full(count, orders, dtype=np.int64),
            np.full(count, alpha_max, dtype=np.float64),
            chosen.view((np.record, chosen.dtype)),
        )
        _check_sizes(inputs)
        measured = np.repeat(_BLANK_ROW, count).view((np.record, _MEASURED))
        coeffs, errors = np.full((2, count, mode_count(width_order)), np.nan)
        peaks = np.zeros((count, self._sides * options.calibrate), PEAK)
        peaks["owner"], peaks["side"] = np.indices(peaks.shape)
        with one_blas_thread():
            measure_batch(inputs, table, options, self._store, measured, coeffs, errors, peaks)
        peaks["half"] = halves_of(inputs.keys)[:, None]
        return _Pass(measured, coeffs, errors, peaks.ravel())


def _floats(values: NDArray[Any]) -> Floats:
    """Exactly the array type that the kernels were compiled for."""
    return np.require(values, np.float64, ["C", "W", "A", "E"])


def _check_sizes(inputs: Inputs) -> None:
    """Kernels do not check their indices."""
    if not len(inputs.shapes) == len(inputs.x) == len(inputs.psf_rows):
        raise ValueError("the numbers of stamps, objects and PSF rows differ")
    if inputs.pixels.size != inputs.offsets[-1] or inputs.weights.size not in (0, inputs.pixels.size):
        raise ValueError("the stamps' shapes do not match their pixels or weights")
    if np.any((inputs.orders < 2) | (inputs.orders > MAX_GALAXY_ORDER)) or not np.all(inputs.alpha_max > 0):
        raise ValueError(f"orders must lie from 2 to {MAX_GALAXY_ORDER}, and alpha_max must be positive")


def _random_keys(ids: NDArray[Any]) -> NDArray[np.uint64]:
    if ids.dtype.kind in "iu":
        return ids.astype(np.uint64)
    return np.array([_text_key(text) for text in ids.astype(str)], dtype=np.uint64)


def _text_key(text: str) -> int:
    """A number written as text draws the same noise as the number."""
    try:
        return int(text) % 2**64
    except ValueError:
        return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest(), "little")
