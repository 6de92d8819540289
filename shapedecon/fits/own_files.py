"""What the stamp and PSF files that we write have in common: a kind and a format version."""

from shapedecon.errors import InputError
from shapedecon.fits.file import FitsFile
from shapedecon.fits.hdu import COPY_AGAIN

KIND_PREFIX = "shapedecon "
STAMPS_VERSION = 1
PSF_VERSION = 1

# The columns of a stamp file's table OBJECTS, by their roles.
JACOBIAN_ROLES = ("dudx", "dudy", "dvdx", "dvdy")
STAMP_COLUMNS = {
    **{
        role: role.upper()
        for role in ("id", "mag", "x", "y", "noise", "psf_id", "ra", "dec", *JACOBIAN_ROLES)
    },
    "image_x": "X_IMAGE",
    "image_y": "Y_IMAGE",
}


def own_kind(fits: FitsFile) -> str | None:
    """`stamps`, `psf` and so on for a file that we wrote."""
    name = fits.header.text("FORMAT")
    return name.removeprefix(KIND_PREFIX) if name.startswith(KIND_PREFIX) else None


def check_version(fits: FitsFile, version: int) -> None:
    """Refuse a newer format, and a file of ours that lacks HDUs. Files written by hand have no such cards."""
    if not own_kind(fits):
        return
    found = fits.header.integer("FMTVERS", low=1)
    if found > version:
        cause = f"has format version {found}, but this shapedecon reads up to {version}"
        raise InputError(fits.path, cause, "Upgrade shapedecon.")
    expected = fits.header.integer("NEXTEND", 0)
    if len(fits.hdus) <= expected:
        cause = f"is cut short: it has {len(fits.hdus) - 1} of its {expected} extensions"
        raise InputError(fits.path, cause, f"{COPY_AGAIN} If you removed one, remove the NEXTEND card too.")
