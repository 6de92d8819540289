"""A tile: one input file with its PSF and its own settings."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from shapedecon.config.loading import config_from_dict, config_to_dict
from shapedecon.config.paths import PathName, expand
from shapedecon.config.schema import Config


def absolute(path: PathName) -> str:
    """A name that means the same file from any folder. Links are kept."""
    whole = Path(path).absolute()
    return str(whole.parent.resolve() / whole.name if ".." in whole.parts else whole)


@dataclass(frozen=True)
class Tile:
    """One input. Its paths are absolute."""

    stamps: str
    psf: str | None = None  # None: the PSFs that the input carries
    settings: Mapping[str, Any] = field(default_factory=dict)  # its own `input.` keys, named without that

    @classmethod
    def create(cls, stamps: PathName, psf: PathName | None = None) -> "Tile":
        """`psf` may be a pattern such as {dir}/{stem}.psf."""
        return cls(absolute(stamps), None if psf is None else absolute(expand(psf, stamps)))

    def configured(self, config: Config) -> Config:
        """`config` with this tile's own settings."""
        if not self.settings:
            return config
        section = config_to_dict(config.input)
        values = {f"columns.{name}": value for name, value in section.pop("columns").items()} | section
        return replace(
            config, input=config_from_dict({"input": {**values, **self.settings}}, self.stamps).input
        )
