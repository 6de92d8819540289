"""The errors a user can meet. Each message names the file, the cause and the remedy."""

from os import PathLike


class ShapedeconError(Exception):
    """A failure with a message fit to show without a traceback."""

    exit_status = 1


class InputError(ShapedeconError):
    """A file or value that cannot be used."""

    def __init__(self, source: str | PathLike[str], cause: str, remedy: str) -> None:
        super().__init__(source, cause, remedy)
        self.source, self.cause, self.remedy = str(source), cause, remedy

    def __str__(self) -> str:
        return f"{self.source}: {self.cause.rstrip('.')}. {self.remedy}"


class ConfigError(InputError):
    """A configuration key or value that cannot be used."""


class OutputError(InputError):
    """An output that cannot, or must not, be written."""


class OutputBusyError(OutputError):
    """Another run holds this output."""

    exit_status = 75
