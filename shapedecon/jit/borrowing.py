"""Arrays whose references are not counted.

numba counts with an atomic instruction for each array of each tuple that a kernel is given.
"""

from typing import Any, TypeVar

from numba import types

from shapedecon.jit.emit import compiled_as

Value = TypeVar("Value")


def _without_owners(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, types.Array):
        view = context.make_array(kind)(context, builder, value)
        view.meminfo = view.meminfo.type(None)
        return view._getvalue()
    for place, member in enumerate(kind if isinstance(kind, types.BaseTuple) else ()):
        part = _without_owners(context, builder, member, builder.extract_value(value, place))
        value = builder.insert_value(value, part, place)
    return value


def _lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return _without_owners(context, builder, signature.args[0], values[0])


@compiled_as(lambda _, argument: (argument(argument), _lower))
def borrowed(argument: Value) -> Value:
    """Only for a kernel's own argument, which its caller keeps alive. No part of it may outlive that."""
    return argument
