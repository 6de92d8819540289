"""What the stamp and PSF files that we write have in common: a kind, a format version and checksums."""

import io
from typing import Any

from shapedecon.errors import InputError
from shapedecon.formats.fits.file import FitsFile
from shapedecon.formats.fits.hdu import BLOCK_BYTES, COPY_AGAIN
from shapedecon.records import Table
from shapedecon.version import __version__

_PREFIX = "shapedecon "


def own_kind(fits: FitsFile) -> str | None:
    """`stamps`, `psf` and so on for a file that we wrote."""
    name = fits.header.text("FORMAT")
    return name.removeprefix(_PREFIX) if name.startswith(_PREFIX) else None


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


def primary_bytes(kind: str, version: int, extensions: int) -> bytes:
    """The primary HDU of a file of ours."""
    from astropy.io import fits

    hdu = fits.PrimaryHDU()
    hdu.header["FORMAT"] = (_PREFIX + kind, "kind of file")
    hdu.header["FMTVERS"] = (version, "version of its format")
    hdu.header["CREATOR"] = f"shapedecon {__version__}"
    hdu.header["NEXTEND"] = extensions
    hdu.add_checksum(when="")
    return str(hdu.header.tostring()).encode("ascii")


def extension_bytes(name: str, data: Table, cards: dict[str, Any] | None = None) -> bytes:
    """A table or image extension with checksums that carry no date, so equal data give equal files."""
    from astropy.io import fits

    hdu = (fits.BinTableHDU if data.dtype.names else fits.ImageHDU)(data.copy(), name=name)
    hdu.header.update(cards or {})
    first, second = io.BytesIO(), io.BytesIO()
    fits.HDUList([fits.PrimaryHDU(), hdu]).writeto(first)
    # Summed once astropy has brought header and data into their stored form.
    with fits.HDUList.fromstring(first.getvalue()) as stored:
        stored[1].add_checksum(when="")
        stored.writeto(second)
    return second.getvalue()[BLOCK_BYTES:]
