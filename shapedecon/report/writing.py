"""Writing a report, or the strip of one object, to a file."""

import logging
from pathlib import Path

from shapedecon.errors import OutputError
from shapedecon.fits.file import FitsFile
from shapedecon.inputs.psfs.native import NativePsfs
from shapedecon.outputs.atomic import atomic_output, refuse_overwriting
from shapedecon.outputs.catalog import read_catalog
from shapedecon.report.catalog_page import STRIP_CAPTION, catalog_page, changed_warning
from shapedecon.report.digest import digest_catalog
from shapedecon.report.markup import page, picture
from shapedecon.report.plotting import png_bytes
from shapedecon.report.psf_page import psf_page
from shapedecon.report.row_model import find_rows
from shapedecon.report.strips import StripReader, strips_figure

logger = logging.getLogger(__name__)

_MOST_NAMESAKES = 12
_PAGE_SUFFIXES = (".html", ".htm")


def write_report(path: Path, output: Path, block: int = 1) -> str:
    """Write the page for a catalogue or a native PSF file, and return its verdict."""
    with FitsFile(path) as fits:
        is_psf = NativePsfs.recognises(fits)
    _check_output(path, output, _PAGE_SUFFIXES)
    content, verdict = psf_page(path) if is_psf else catalog_page(digest_catalog(path, block))
    _write(output, content)
    return verdict


def write_strip(path: Path, identifier: str, output: Path) -> None:
    """Write the strip of the object with this ID; one for each, if several tiles have it."""
    _check_output(path, output, (".png", *_PAGE_SUFFIXES))
    found = find_rows(path, [identifier])
    if len(found) > 1:
        logger.warning("%d objects have this ID; up to %d are drawn, in order.", len(found), _MOST_NAMESAKES)
    reader = StripReader(read_catalog(path, ()))
    figure = strips_figure([reader.read(*match) for match in found[:_MOST_NAMESAKES]])
    for changed in sorted(reader.changed_files):
        logger.warning("%s", changed_warning(changed))
    if output.suffix.lower() == ".png":
        _write(output, png_bytes(figure))
    else:
        _write(output, page(f"Object {identifier} of {path.name}", [picture(figure, STRIP_CAPTION)], {}))


def _check_output(path: Path, output: Path, suffixes: tuple[str, ...]) -> None:
    refuse_overwriting(output, [path])
    # The suffix also keeps a slip of the hand from replacing stamps or a catalogue.
    if output.suffix.lower() not in suffixes:
        raise OutputError(output, f"does not end in {' or '.join(suffixes)}", "Choose such a name.")


def _write(output: Path, content: bytes) -> None:
    with atomic_output(output) as temporary:
        temporary.write_bytes(content)
