"""Named tuples go to a kernel by address. numba would pass each number in them, up to some hundreds."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.datamodel.models import TupleModel
from numba.extending import register_model


def pass_tuples_by_address() -> None:
    """Only those of this package, so that a program's own numba code stays as it is."""

    def model(manager: Any, kind: Any) -> Any:
        is_ours = kind.instance_class.__module__.startswith("shapedecon.")
        return (_TupleByAddress if is_ours else TupleModel)(manager, kind)

    register_model(types.NamedTuple)(model)


class _TupleByAddress(TupleModel):
    def get_argument_type(self) -> Any:
        return self.get_value_type().as_pointer()

    def as_argument(self, builder: Any, value: Any) -> Any:
        return _place_in_argument(builder, value) or cgutils.alloca_once_value(builder, value)

    def from_argument(self, builder: Any, value: Any) -> Any:
        return builder.load(value)

    # It is returned and stored as it is, too.
    def get_data_type(self) -> Any:
        return self.get_value_type()

    def load_from_data_pointer(self, builder: Any, pointer: Any, align: Any = None) -> Any:
        return builder.load(pointer, align=align)

    def as_data(self, builder: Any, value: Any) -> Any:
        return value

    from_data = as_return = from_return = as_data


def _place_in_argument(builder: Any, value: Any) -> Any:
    """What is only passed on needs no copy."""
    if isinstance(value, ir.LoadInstr) and isinstance(value.operands[0], ir.Argument):
        return value.operands[0]
    if isinstance(value, ir.ExtractValue) and (whole := _place_in_argument(builder, value.aggregate)):
        return cgutils.gep_inbounds(builder, whole, 0, *value.indices)
    return None
