"""Recognise a PSF file from its content, and pair it with an input."""

from os import PathLike

from shapedecon.config.paths import expand, split_hdu
from shapedecon.config.schema import Config
from shapedecon.errors import InputError
from shapedecon.fits.file import FitsFile
from shapedecon.inputs.psfs.fitpsf import FitpsfPsfs
from shapedecon.inputs.psfs.images import ImagePsfs
from shapedecon.inputs.psfs.native import NativeField, NativePsfs
from shapedecon.inputs.psfs.psfex import PsfexPsfs
from shapedecon.inputs.psfs.source import PsfSource
from shapedecon.inputs.recognition import describe_other
from shapedecon.inputs.stamps.source import StampSource

__all__ = ["PsfSource", "open_psf", "psf_for"]

READERS = (NativeField, NativePsfs, PsfexPsfs, FitpsfPsfs, ImagePsfs)


def open_psf(path: str | PathLike[str], config: Config) -> PsfSource:
    """The PSFs in a file; `file[HDU]` chooses one HDU."""
    file, hdu = split_hdu(path)
    fits = FitsFile(file)
    try:
        reader = next((reader for reader in READERS if reader.recognises(fits)), None)
        other = describe_other(fits)
        if reader is None or (reader is ImagePsfs and other and not hdu):
            remedy = "Give a PSF image, the output of `psf fit`, a PSFEx model or a DES fitpsf file."
            raise InputError(file, f"is {other}, not a PSF" if other else "holds no PSF", remedy)
        return reader(fits, config, hdu)
    except BaseException:
        fits.close()
        raise


def psf_for(source: StampSource, psf_path: str | PathLike[str] | None, config: Config) -> PsfSource:
    """The PSFs of `source`: those of `psf_path`, which may be a pattern, or else its own."""
    psfs = source.embedded_psfs() if psf_path is None else open_psf(expand(psf_path, source.path), config)
    if psfs is None:
        raise InputError(source.path, "carries no PSFs", "Name a PSF file with --psf.")
    try:
        psfs.attach(source)
    except BaseException:
        psfs.close()
        raise
    return psfs
