"""The plain Python face of detection: one cell in, its objects out."""

import math
from typing import NamedTuple

import numpy as np
import scipy  # loads a submodule on first use, so runs on stamps do not wait for it
from numpy.typing import NDArray

from shapedecon.config.schema import Config
from shapedecon.flags import CalFlag
from shapedecon.jit.blas import one_blas_thread
from shapedecon.measurement.calibration.noise import mix
from shapedecon.measurement.calibration.peak import FLUX
from shapedecon.measurement.calibration.peak_table import HALVES, PEAK
from shapedecon.measurement.calibration.shapes import ShapeEstimator
from shapedecon.measurement.calibration.shears import shear_table
from shapedecon.measurement.calibration.weight import Gate, Step
from shapedecon.measurement.calibration.window import MAX_LOSS, Window, make_window
from shapedecon.measurement.detection.artefacts import flag_artefacts
from shapedecon.measurement.detection.cell import Cell, flag_masked, noise_like, prepare_cell
from shapedecon.measurement.detection.extent import find_hosts, measure_widths
from shapedecon.measurement.detection.filters import Filters, make_filters
from shapedecon.measurement.detection.objects import OBJECT, Fields, add_pass
from shapedecon.measurement.detection.outline import OUTLINE, outlines
from shapedecon.measurement.detection.peaks import find_peaks
from shapedecon.measurement.detection.probe import DETECTION_ORDER, Probe, make_probe, smoothed
from shapedecon.measurement.frame import PIXEL_FRAME, Frame, frame_of
from shapedecon.measurement.psf_arrays import psf_table
from shapedecon.measurement.psf_table import Psf, load_psf
from shapedecon.measurement.setup import Setup
from shapedecon.records import Floats, PsfBatch, PsfModels, Table

_MARGIN, _SMALLEST_MARGIN = 10.5, 24  # window scales and pixels around a cell that the filters see
_THRESHOLD_WIDTH = 4.0
# Wide steps keep the response quiet. Stars have the size 0.
_SHARPNESS, _SHARPNESS_FLOOR, _SIZE = Step(0.02, 0.6), 10.0, Step(0.1, 0.35)
_BELOW_GATE = 0.7  # peaks are followed down to this share of the gate's S/N, to place their objects
_FRAME_DIGITS = 5  # cells whose pixels are this alike share their filters


class Optics(NamedTuple):
    """What follows from a cell's PSF and the shape of its pixels."""

    psf: Psf
    window: Window
    filters: Filters
    probe: Probe
    flags: int  # for all its objects


class Found(NamedTuple):
    """Those near the cell's edge serve only as neighbours."""

    objects: Table  # of OBJECT
    outlines: Table  # of OUTLINE, row for row
    shears: Table  # row for row, as `shear_table` makes it
    peaks: Table  # of PEAK, from which those were made


class Detector:
    """A cell's objects depend only on its pixels, its PSF, its place, the configuration and the setup."""

    def __init__(self, config: Config, setup: Setup) -> None:
        self._config, self._correlation = config, setup.correlation_image()
        self.scale = float(setup.window_sigma)
        self.margin = max(math.ceil(_MARGIN * self.scale), _SMALLEST_MARGIN)
        threshold = float(config.detection.threshold)
        gate = Gate(Step(threshold, threshold + _THRESHOLD_WIDTH), _SHARPNESS, _SIZE, _SHARPNESS_FLOOR)
        weights = setup.weights and setup.weights.up_to(DETECTION_ORDER)
        self.estimator = ShapeEstimator(config.calibration, weights, gate)
        self._weighting = self.estimator.weighting
        self._last: tuple[object, Optics] | None = None

    def side_for(self, cell_side: int) -> int:
        """The side of the square of pixels that a cell needs."""
        return 2 * int(scipy.fft.next_fast_len(math.ceil(cell_side / 2) + self.margin, real=True))

    def optics(self, psfs: PsfBatch, jacobian: Floats | None, side: int) -> Optics:
        """For the one PSF of `psfs`. Without a usable one, objects are still found, and all are flagged."""
        frame = PIXEL_FRAME if jacobian is None else frame_of(np.array(jacobian))
        stretch, skew = round(frame.stretch, _FRAME_DIGITS), round(frame.skew, _FRAME_DIGITS) + 0.0
        table, rows = psf_table(psfs, 0, 1.0)
        key = stretch, skew, side, rows[0], [np.asarray(part).tobytes() for part in table]
        if self._last is None or self._last[0] != key:
            with one_blas_thread():
                psf, frame = load_psf(table, rows[0]), Frame(stretch, skew, 1.0, 0.0, 1.0)
                self._last = key, self._make_optics(psf, frame, side)
        return self._last[1]

    def _make_optics(self, psf: Psf, frame: Frame, side: int) -> Optics:
        if psf.square.size == 0 or math.isnan(frame.stretch):
            flags, frame = int(CalFlag.NO_DATA), PIXEL_FRAME
        else:
            window = make_window(psf.image, self.scale, frame, self._correlation)
            flags = 0 if window.loss <= MAX_LOSS else int(CalFlag.PSF_TOO_WIDE)
        if flags:
            psf = load_psf(psf_table(_gaussian(0.5 * self.scale), 0, 1.0)[0], 0)
            window = make_window(psf.image, self.scale, frame, self._correlation)
        filters = make_filters(psf.image, side, self.scale, frame, self._correlation)
        return Optics(psf, window, filters, make_probe(self.scale, frame), flags)

    def detect(
        self, pixels: Floats, weights: Floats, optics: Optics, key: int, left: int, bottom: int
    ) -> Found:
        """`pixels` are free of sky, and start at (left, bottom) on the image whose random `key` is given."""
        cell = prepare_cell(pixels, weights, self._config.noise)
        if cell is None:
            none, peaks = np.empty(0, OBJECT), np.empty(0, PEAK)
            return Found(none, np.empty(0, OUTLINE), self._shears(none, peaks), peaks)
        image_key = np.uint64(mix(np.uint64(self._config.seed), np.uint64(key)))
        with one_blas_thread():
            objects, peaks, flux = self._find(cell, optics, image_key, left, bottom)
            objects["flags"], objects["order"] = optics.flags, min(self._weighting.order, optics.window.order)
            if not optics.flags:
                flag_artefacts(objects, flux, self.scale, self.margin - self.scale)
            objects, peaks = _keep(objects, peaks, objects["detected"])
            if cell.filler.masked.size:
                flag_masked(objects, cell.is_masked, optics.psf.image, optics.window, optics.probe.frame)
                objects, peaks = _keep(objects, peaks, ~self._made_by_the_fill(objects, cell))
            find_hosts(objects, flux, self.scale)
            measure_widths(objects, flux)
        # Neighbours share their noise, so a whole cell belongs to one half.
        peaks["half"] = mix(image_key, np.uint64((bottom << 32) + left & 2**63 - 1)) % HALVES
        peaks["order"] = np.maximum(objects["order"][peaks["owner"]], 2)
        shapes = outlines(objects, self.scale, optics.psf.moments, optics.probe.frame)
        return Found(objects, shapes, self._shears(objects, peaks), peaks)

    def _shears(self, objects: Table, peaks: Table) -> Table:
        sides, count = self.estimator.sides(peaks, len(objects)), len(objects)
        return shear_table(sides, objects["flags"], np.ones(count, np.int64), np.empty((count, 0)))

    def _made_by_the_fill(self, objects: Table, cell: Cell) -> NDArray[np.bool_]:
        """The fill of a wide mask swings with the noise around it. Its peaks are no objects."""
        inside = cell.is_masked[np.rint(objects["y"]).astype(int), np.rint(objects["x"]).astype(int)]
        faint = objects["modes"][:, FLUX] < self._weighting.gate.snr.high
        return np.asarray(inside & faint & (objects["flags"] & int(CalFlag.MASKED) > 0))

    def _find(
        self, cell: Cell, optics: Optics, key: np.uint64, left: int, bottom: int
    ) -> tuple[Table, Table, Floats]:
        """All objects, their peaks, and the window's flux on the pixels without added noise."""
        filters, probe, draws = optics.filters, optics.probe, self._config.calibration.noise_draws
        light = scipy.fft.irfft2(scipy.fft.rfft2(cell.light) * filters.light, overwrite_x=True)
        noise = filters.flux_noise * np.sqrt(smoothed(cell.sky_variance, probe))
        objects, peaks, lowest = (
            np.zeros(0, (np.record, OBJECT)),
            [],
            _BELOW_GATE * self._weighting.gate.snr.low,
        )
        for draw in range(draws):
            spectrum = scipy.fft.rfft2(noise_like(cell, np.uint64(mix(key, np.uint64(draw))), left, bottom))
            added, removed = (
                scipy.fft.irfft2(spectrum * f, overwrite_x=True) for f in (filters.added, filters.removed)
            )
            passes = (light + added, light - removed), (light - added, light + removed)
            for number, (measured, responsive) in enumerate(passes, start=2 * draw + 1):
                places = find_peaks(measured, smoothed(measured, probe), noise, lowest, probe)
                room, own = np.zeros(len(objects) + len(places), objects.dtype), np.zeros(len(places), PEAK)
                room[: len(objects)], own["share"] = objects, 0.5 / draws
                fields = Fields(measured, responsive, noise)
                objects = room[
                    : add_pass(room, len(objects), number, places, fields, probe, self._weighting, own)
                ]
                peaks.append(own[own["share"] > 0])
        return objects, np.concatenate(peaks, dtype=PEAK), smoothed(light, probe)


def _keep(objects: Table, peaks: Table, kept: NDArray[np.bool_]) -> tuple[Table, Table]:
    peaks = peaks[kept[peaks["owner"]]]
    peaks["owner"] = (np.cumsum(kept) - 1)[peaks["owner"]]
    return objects[kept], peaks


def _gaussian(sigma: float) -> PsfBatch:
    first = np.zeros(1, np.int64)
    return PsfBatch(first, PsfModels(np.array([sigma]), first, np.ones((1, 1)), np.zeros(1)))
