"""PSFs given as plain FITS images: one image, one an HDU, or the planes of a cube."""

from pathlib import Path

import numpy as np

from shapedecon.config.psf import PsfConfig
from shapedecon.config.schema import Config
from shapedecon.errors import InputError
from shapedecon.fits.file import FitsFile
from shapedecon.fits.hdu import as_floats
from shapedecon.fits.image import ImageHdu
from shapedecon.inputs.psfs.source import ListedPsfs, Psfs, check_psf_side
from shapedecon.inputs.stamps.background import MASKED_BELOW, border_levels, subtract
from shapedecon.inputs.stamps.source import StampSource
from shapedecon.records import ImageStack, Integers, PsfImages

# A flat border whose level, spread over the image, is this share of the rest of the flux is no wing.
_PEDESTAL_SHARE = 0.2


class ImagePsfs(ListedPsfs):
    kind = "PSF image"

    @staticmethod
    def recognises(fits: FitsFile) -> bool:
        return bool(fits.images)

    def __init__(self, fits: FitsFile, config: Config, hdu: str | None = None) -> None:
        super().__init__(fits)
        self._config = config.psf
        named = [image for image in fits.images if image.name == "PSF"]
        self._hdus: list[ImageHdu] = [fits.image(hdu)] if hdu else named or fits.images
        for image in self._hdus:
            shape = image.plane_shape
            if len(shape) not in ((2, 3) if len(self._hdus) == 1 else (2,)) or min(shape[-2:]) < 3:
                raise image.error(
                    f"has the shape {shape}", "Give PSFs as one image, one an HDU, or one cube."
                )
            check_psf_side(image, *shape[-2:])
        shape = self._hdus[0].plane_shape
        self.count = shape[0] if len(shape) == 3 else len(self._hdus)
        self.details["images"] = f"{self.count}; the first has {shape[-1]} x {shape[-2]} pixels"
        first = self.images(np.arange(min(self.count, 4)))
        refuse_pedestal(first, config.psf, self.path)
        pixels = first.pixels.values
        if self.count == 1 and (not np.nansum(pixels) > 0 or np.nanmin(pixels) == np.nanmax(pixels)):
            raise self._hdus[0].error(
                "is constant or has no positive flux", "Give an image of a star or PSF."
            )

    def attach(self, stamps: StampSource) -> None:
        super().attach(stamps)
        # TinyTim and WebbPSF state their sampling. Taken for stamp pixels, theirs would widen the PSF.
        header = self._hdus[0].header
        stated = header.get("PIXSCALE", header.get("PIXELSCL"))
        if self._config.oversampling != 1 or not isinstance(stated, float) or not stated > 0:
            return
        jacobians = stamps.jacobians(stamps.sample(1))
        if jacobians is not None and len(jacobians):
            a, b, c, d = jacobians.ravel().tolist()
            ratio = abs(a * d - b * c) ** 0.5 / stated
            if 1.4 < ratio < 64:
                cause = (
                    f"has pixels of {stated:g} arcsec by its header, {ratio:.3g} times finer than the input's"
                )
                raise InputError(self.path, cause, f"Set psf.oversampling={ratio:.3g}, or correct that card.")

    def load(self, members: Integers) -> Psfs:
        return None, self.images(members)

    def images(self, members: Integers) -> PsfImages:
        if len(self._hdus) == 1:
            pixels = ImageStack.from_cube(as_floats(self._hdus[0].planes(members)))
        else:
            pixels = ImageStack.from_images([as_floats(self._hdus[member].read()) for member in members])
        return prepare_images(pixels, self._config)


def prepare_images(pixels: ImageStack, config: PsfConfig) -> PsfImages:
    """PSF images without their background, with NaN for masked pixels, and with their sampling."""
    usable = np.isfinite(pixels.values) & (pixels.values > MASKED_BELOW)
    if not usable.all():
        pixels = ImageStack(np.where(usable, pixels.values, np.nan), pixels.shapes)
    if config.background == "estimate":
        pixels = subtract(pixels, border_levels(pixels)[0])
    elif config.background:
        pixels = subtract(pixels, config.background)
    includes_pixel = config.oversampling <= 1 if config.includes_pixel is None else config.includes_pixel
    return PsfImages(pixels, 1 / config.oversampling, includes_pixel)


def refuse_pedestal(images: PsfImages, config: PsfConfig, path: Path) -> None:
    """A constant under the PSFs would pass for their wings and spoil every shape."""
    if config.background is not None:
        return
    pixels = images.pixels
    levels, scatters = border_levels(pixels)
    with np.errstate(all="ignore"):
        pedestals = levels * np.diff(pixels.offsets)
        fluxes = np.array([np.nansum(pixels[index]) for index in range(len(pixels))]) - pedestals
        raised = (
            (np.abs(levels) > 3 * scatters) & (np.abs(pedestals) > _PEDESTAL_SHARE * fluxes) & (fluxes > 0)
        )
    if raised.size and raised.mean() > 0.5:
        level = f"{levels[raised][0]:.6g}"
        remedy = "Set psf.background to that level or to `estimate`; or to 0 if it is the PSF's own light."
        raise InputError(path, f"has a PSF that lies on a background of about {level}", remedy)
