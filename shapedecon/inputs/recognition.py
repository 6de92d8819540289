"""Words for a FITS file that was given in the wrong place."""

from shapedecon.fits.file import FitsFile
from shapedecon.fits.own_files import own_kind

# A file is told by the first of these HDUs that it has.
_BY_HDU = {
    "STAMPS": "a native stamp file",
    "IMAGE_CUTOUTS": "a MEDS file",
    "LDAC_OBJECTS": "a SExtractor LDAC catalogue",
    "PSF_DATA": "a PSFEx model",
    "FITPSF": "a DES fitpsf model",
}


def describe_other(fits: FitsFile) -> str | None:
    """What the file is, if the names of its HDUs tell."""
    tables = {table.name for table in fits.tables}
    if {"CATALOG", "BINS"} <= tables:
        return "a shapedecon catalogue"
    if any(table.name == "PSF" and "TYPE" in table.names for table in fits.tables):
        return "a Piff model"
    if "PSF" in tables or own_kind(fits) == "psf":
        return "a native PSF file"
    return next((words for name, words in _BY_HDU.items() if name in fits), None)
