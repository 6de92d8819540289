"""A kernel's arguments are lent to it: the caller keeps them alive until it returns.

So their references need no counting, which would be the most of the code to compile.
"""

from collections import defaultdict
from collections.abc import Mapping
from functools import cache
from typing import Any

from numba import types
from numba.core import ir
from numba.core.datamodel import default_manager
from numba.core.lowering import Lower
from numba.core.runtime.context import NRTContext


class LendingLower(Lower):
    def init(self) -> None:
        super().init()
        self.context.nrt = _Counter(self.context, True)
        sources = defaultdict(list)
        for block in self.blocks.values():
            for assignment in block.find_insts(ir.Assign):
                sources[assignment.target.name].append(assignment.value)
        self._lent = _lent_variables(sources, self.fndesc.typemap)
        # An argument that is never assigned to needs no variable.
        self._arguments = {name: None for name, values in sources.items() if [*map(type, values)] == [ir.Arg]}

    def lower_inst(self, statement: Any) -> None:
        if isinstance(statement, ir.Del):
            if statement.value not in self._lent and _can_own(self.typeof(statement.value)):
                super().lower_inst(statement)
            return
        self.context.nrt.paused = isinstance(statement, ir.Assign) and statement.target.name in self._lent
        super().lower_inst(statement)
        self.context.nrt.paused = False

    def storevar(self, value: Any, name: str, argidx: int | None = None) -> None:
        if name in self._arguments:
            self._arguments[name] = value
        else:
            super().storevar(value, name, argidx)

    def loadvar(self, name: str) -> Any:
        return self._arguments[name] if name in self._arguments else super().loadvar(name)


class _Counter(NRTContext):
    paused = False

    def get_meminfos(self, builder: Any, kind: Any, value: Any) -> list[Any]:
        """numba would take every member apart, also those that can own nothing."""
        if self.paused or not _can_own(kind):
            return []
        model = default_manager[kind]
        owners = [(kind, model.get_nrt_meminfo(builder, value))] if model.has_nrt_meminfo() else []
        for member, get in model.traverse(builder):
            if _can_own(member):
                owners += self.get_meminfos(builder, member, get(value))
        return owners


@cache
def _can_own(kind: Any) -> bool:
    return bool(default_manager[kind].contains_nrt_meminfo())


def _lent_variables(sources: Mapping[str, list[Any]], kinds: Mapping[str, Any]) -> set[str]:
    """The arguments, and all that is only ever a part or a view of one."""
    lent, before = set(sources), None
    while lent != before:
        before = lent
        lent = {name for name in lent if all(_is_lent(each, before, kinds) for each in sources[name])}
    return lent


def _is_lent(source: Any, lent: set[str], kinds: Mapping[str, Any]) -> bool:
    if not isinstance(source, ir.Expr):
        return isinstance(source, ir.Arg) or (isinstance(source, ir.Var) and source.name in lent)
    if source.op == "build_tuple":
        return all(item.name in lent or not _can_own(kinds[item.name]) for item in source.items)
    if source.op not in ("getattr", "exhaust_iter", "getitem", "static_getitem"):
        return False
    return source.value.name in lent and _is_part(source, kinds)


def _is_part(source: Any, kinds: Mapping[str, Any]) -> bool:
    """And not a copy, or an item that its list may drop."""
    whole = kinds[source.value.name]
    if isinstance(whole, types.BaseTuple):
        return True
    if not isinstance(whole, types.Array) or source.op == "exhaust_iter":
        return False
    if source.op == "getattr":
        return bool(source.attr == "T")
    if (index := source.index if source.op == "getitem" else source.index_var) is None:
        return False
    parts = kinds[index.name] if isinstance(kinds[index.name], types.BaseTuple) else [kinds[index.name]]
    return all(isinstance(part, types.Integer | types.SliceType) for part in parts)
