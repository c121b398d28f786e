"""Machine operations that Numba does not offer, for compiled code only."""

from typing import Any

import numba
from numba.extending import intrinsic

from ads_gym.sim.compiling import inlined


def _fetch_add(typing_context: Any, counters: Any, index: Any, amount: Any) -> Any:
    """Add to one of int64 `counters` atomically, and return its old value."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        return builder.atomic_rmw("add", builder.gep(data, [arguments[1]]), arguments[2], "seq_cst")

    return numba.int64(counters, numba.int64, numba.int64), generate


def _select(typing_context: Any, condition: Any, chosen: Any, otherwise: Any) -> Any:
    """`chosen if condition else otherwise`, for a condition that is random.

    It asks LLVM not to make a branch, which the processor would often mispredict.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        choice = builder.select(*arguments)
        choice.set_metadata("unpredictable", builder.module.add_metadata([]))
        return choice

    kind = numba.types.unliteral(chosen)
    return kind(numba.boolean, kind, kind), generate


fetch_add: Any = intrinsic(_fetch_add)
select: Any = intrinsic(_select)


@inlined
def clip(number: float, low: float, high: float) -> float:
    """Two instructions, where `min` and `max` would also look out for NaN."""
    number = select(number < high, number, high)
    return select(number > low, number, low)
