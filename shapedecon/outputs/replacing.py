"""Outputs that may replace only earlier ones of their own kind."""

from collections.abc import Iterable
from contextlib import suppress

from shapedecon.config.paths import PathName
from shapedecon.errors import InputError, OutputError
from shapedecon.fits.file import FitsFile
from shapedecon.fits.own_files import own_kind
from shapedecon.outputs.atomic import output_target, refuse_overwriting


def refuse_other_files(output: PathName, inputs: Iterable[PathName | None], kind: str, command: str) -> None:
    refuse_overwriting(output, inputs)
    if not output_target(output).exists():
        return
    with suppress(InputError), FitsFile(output) as existing:
        if own_kind(existing) == kind:
            return
    cause = f"exists, and is no output of `shapedecon {command}`"
    raise OutputError(output, cause, "Remove it, or choose another name.")
