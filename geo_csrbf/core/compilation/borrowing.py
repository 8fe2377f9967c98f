"""Arrays without reference counts, for compiled loops that hand them to other functions.

numba counts the references to an array whenever it is passed on, sliced or taken from a tuple. Each
count is an atomic operation, and a loop that calls small functions can spend most of its time on
them. The counts of a borrowed array vanish from every function that is `inlined` into the loop.
"""

from typing import Any

from numba import types
from numba.extending import intrinsic

_intrinsic: Any = intrinsic
"""numba's decorator, without the annotations that would have callers pass a typing context."""


@_intrinsic
def borrowed(typing_context: Any, value: Any) -> Any:
    """Return an array, or a tuple that holds arrays, as views that do not own their memory.

    The views do not keep the memory alive. So borrow only a function's arguments, which its caller
    holds, and never return or store the result.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _without_owners(context, builder, value, *arguments)

    return value(value), generate


def _without_owners(context: Any, builder: Any, numba_type: Any, value: Any) -> Any:
    if isinstance(numba_type, types.Array):
        model = context.data_model_manager[numba_type]
        no_owner = model.get(builder, value, "meminfo").type(None)
        return model.set(builder, value, no_owner, "meminfo")
    if isinstance(numba_type, types.BaseTuple):
        own_types: Any = numba_type
        for position, own_type in enumerate(own_types):
            own = builder.extract_value(value, position)
            value = builder.insert_value(
                value, _without_owners(context, builder, own_type, own), position
            )
    return value
