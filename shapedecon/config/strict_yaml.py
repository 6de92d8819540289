"""YAML without its traps: 1e-3 is a number, 010 is ten, a key stands once, and aliases cannot explode."""

import re
from functools import lru_cache
from os import PathLike
from typing import Any

import yaml

from shapedecon.config.text import is_undecoded
from shapedecon.errors import ConfigError

MAX_VALUES = 20_000
_MAX_DEPTH = 20
_INTEGER = re.compile(r"[-+]?[0-9][0-9_]{0,99}")
_REAL = re.compile(r"[-+]?([0-9][0-9_]*(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
_NOT_FINITE = re.compile(r"[-+]?\.?(inf|nan)", re.IGNORECASE)
_WORDS = {
    **dict.fromkeys(("", "~", "null")),
    **dict.fromkeys(("true", "yes", "on"), True),
    **dict.fromkeys(("false", "no", "off"), False),
}


class _TooManyNodesError(Exception):
    pass


class _Composer(yaml.BaseLoader):
    nodes = 0

    def check_printable(self, data: str) -> None:
        # Bytes of an unknown code page may stand in comments; `_Builder` refuses them elsewhere.
        super().check_printable(re.sub("[\udc80-\udcff]", "?", data))

    def compose_node(self, parent: Any, index: Any) -> Any:
        self.nodes += 1
        if self.nodes > MAX_VALUES:
            raise _TooManyNodesError
        return super().compose_node(parent, index)


@lru_cache(4)
def _tree_of(text: str) -> yaml.Node | None:
    """Parsing is slow, and the catalogues of a survey all hold the same plan."""
    return _Composer(text).get_single_node()


class _Builder:
    """Builds plain values from the node tree, counting them with every alias expanded."""

    def __init__(self, source: str | PathLike[str]) -> None:
        self.source, self.values = source, 0

    def value(self, node: yaml.Node, depth: int = 0) -> Any:
        self.values += 1
        if self.values > MAX_VALUES or depth > _MAX_DEPTH:
            raise _too_large(self.source)
        if isinstance(node, yaml.SequenceNode):
            return [self.value(item, depth + 1) for item in node.value]
        if isinstance(node, yaml.ScalarNode):
            if is_undecoded(node.value):
                raise self._error(node, "is not UTF-8 text", "Save the file as UTF-8.")
            return node.value if node.style else _plain_scalar(node.value)
        mapping: dict[str, Any] = {}
        for name, item in node.value:
            if not isinstance(name, yaml.ScalarNode):
                raise self._error(name, "has a list or mapping as a key", "Write `key: value`.")
            if name.value in mapping:
                raise self._error(name, f"has the duplicate key `{name.value}`", "Give each key once.")
            mapping[name.value] = self.value(item, depth + 1)
        return mapping

    def _error(self, node: yaml.Node, cause: str, remedy: str) -> ConfigError:
        return ConfigError(self.source, f"line {node.start_mark.line + 1} {cause}", remedy)


def parse_yaml(text: str, source: str | PathLike[str]) -> Any:
    """One YAML document as dictionaries, lists, text, numbers, booleans and None."""
    try:
        node = _tree_of(text)
        return None if node is None else _Builder(source).value(node)
    except (_TooManyNodesError, RecursionError):
        raise _too_large(source) from None
    except (yaml.YAMLError, ValueError, OverflowError) as error:
        cause = str(error).splitlines()[0]
        if isinstance(error, yaml.MarkedYAMLError) and error.problem_mark:
            cause = f"line {error.problem_mark.line + 1}: {error.problem}"
        remedy = "Write `key: value`, indent with spaces, and quote text that starts with { [ * or &."
        raise ConfigError(source, f"is not valid YAML ({cause})", remedy) from None


class _Dumper(yaml.SafeDumper):
    def represent_text(self, text: str) -> yaml.ScalarNode:
        style = None if _plain_scalar(text) == text else "'"
        return self.represent_scalar("tag:yaml.org,2002:str", text, style)

    def ignore_aliases(self, data: Any) -> bool:
        return True


_Dumper.add_representer(str, _Dumper.represent_text)


def dump_yaml(value: Any) -> str:
    """ASCII YAML that `parse_yaml` turns back into `value`."""
    return yaml.dump(value, Dumper=_Dumper, sort_keys=False)


def _plain_scalar(text: str) -> Any:
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    if _INTEGER.fullmatch(text):
        return int(text.replace("_", ""))
    if _REAL.fullmatch(text):
        return float(text.replace("_", ""))
    if _NOT_FINITE.fullmatch(text):
        return float(text.replace(".", ""))
    return text


def _too_large(source: str | PathLike[str]) -> ConfigError:
    cause = f"holds more than {MAX_VALUES} values or {_MAX_DEPTH} levels, with its aliases expanded"
    return ConfigError(source, cause, "Write the keys out plainly.")
