"""File names in the configuration, which may be patterns filled in from each input's name."""

import os
import re
from os import PathLike
from pathlib import Path

from shapedecon.errors import InputError

PathName = str | PathLike[str]

PATH_KEYS = (
    "input.wcs",
    "input.magnitudes",
    "input.catalog",
    "input.weight",
    "input.segmentation",
    "input.mask",
    "input.exclude",
    "noise.correlation",
)
_PLACEHOLDER = re.compile(r"\{(dir|name|stem|number)\}")
_FITS_SUFFIXES = re.compile(r"(\.(fits|fit|fts))?(\.fz)?(\.gz|\.bz2)?$", re.IGNORECASE)
_HDU_SUFFIX = re.compile(r"(.+)\[([^\[\]/]+)\]", re.DOTALL)


def is_pattern(name: str | PathLike[str]) -> bool:
    """Whether `name` depends on the input."""
    return bool(_PLACEHOLDER.search(os.fspath(name))) and not os.path.lexists(name)


def anchored(name: str | PathLike[str]) -> str:
    """`name` in a form that means the same from any folder.

    A relative name starts from the current folder if its first part is found there, else from the input's.
    """
    name = os.path.expanduser(name)  # noqa: PTH111
    if Path(name).is_absolute() or name.startswith("{dir}"):
        return name
    first = split_hdu(name.partition("/")[0])[0]
    return str(Path.cwd() / name) if os.path.lexists(first) else f"{{dir}}/{name}"


def stem(path: str | PathLike[str]) -> str:
    """A file's name without .fits and the suffixes of compression."""
    return _FITS_SUFFIXES.sub("", Path(path).name, count=1)


def expand(pattern: str | PathLike[str], input_path: str | PathLike[str]) -> Path:
    """`pattern` with {dir}, {name}, {stem} and {number} taken from `input_path`."""
    if not is_pattern(pattern):
        return Path(pattern)
    path = Path(input_path).absolute()
    numbers = re.findall("[0-9]+", stem(path))
    if not numbers and "{number}" in os.fspath(pattern):
        raise InputError(input_path, f"has no number in its name for {pattern}", "Use {stem} instead.")
    parts = {"dir": str(path.parent), "name": path.name, "stem": stem(path), "number": "".join(numbers[-1:])}
    return Path(_PLACEHOLDER.sub(lambda match: parts[match[1]], anchored(pattern)))


def split_hdu(path: str | PathLike[str]) -> tuple[Path, str | None]:
    """The file and the HDU of `file.fits[HDU]`. A file that really has such a name is left whole."""
    match = _HDU_SUFFIX.fullmatch(os.fspath(path))
    if match and not os.path.lexists(path):
        return Path(match[1]), match[2]
    return Path(path), None


def companion(name: str, input_path: str | PathLike[str]) -> tuple[Path, str | None]:
    """The file, and the HDU if one is named, that a key of the configuration means for this input."""
    return split_hdu(expand(anchored(name), input_path))
