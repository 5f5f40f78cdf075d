"""A number type for Numba that holds one value for each of several rollouts.

Arithmetic on it compiles to vector instructions, so the kernels are written as for one rollout.
Numba's cache watches only the file of each function: after a change here, touch the kernels.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, overload, register_model

LANES = 16
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _Lanes()
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function on its first call, and keep the result on disk if there is a place."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


def internal(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only compiled code calls."""
    return numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)(function)


def _operation(emit: Callable[..., Any]) -> Any:
    """Return a function of two values, each lanes or a float, from the code that it emits."""

    def typed(_: Any, first: Any, second: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return emit(builder, *(_repeated(builder, value) for value in values))

        return _LANES(*(x if x == _LANES else types.float64 for x in (first, second))), generate

    return intrinsic(typed)


def _repeated(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    one = builder.insert_element(_VECTOR(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), LANES)(None))


def _arithmetic(name: str, instruction: str) -> None:
    apply = _operation(
        lambda builder, x, y: getattr(builder, instruction)(x, y, flags=["contract"])
    )

    def choose(x: Any, y: Any) -> Any:
        return (lambda x, y: apply(x, y)) if _LANES in (x, y) else None

    overload(getattr(operator, name))(choose)
    overload(getattr(operator, "i" + name))(choose)


for _names in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul")):
    _arithmetic(*_names)


def _inverse_root(builder: Any, x: Any, floor: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR])
    root = cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{LANES}f64")
    inverse = builder.fdiv(_VECTOR([1.0] * LANES), builder.call(root, [x]))
    return builder.select(builder.fcmp_ordered("<=", x, floor), _VECTOR(None), inverse)


inverse_root = _operation(_inverse_root)  # 1/√x, or 0 where x is at most the second argument
larger = _operation(lambda builder, x, y: builder.select(builder.fcmp_ordered("<", x, y), y, x))


@intrinsic
def every(_: Any, number: Any) -> Any:
    """Return a number in every lane."""
    return _LANES(types.float64), lambda context, builder, _, values: _repeated(builder, *values)


@intrinsic
def as_lanes(_: Any, floats: Any) -> Any:
    """View a C-ordered array of floats (…, LANES) as an array (…) of lanes."""
    kind = types.Array(_LANES, floats.ndim - 1, "C", aligned=False)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        old = context.make_array(floats)(context, builder, values[0])
        new = context.make_array(kind)(context, builder)
        for name in ("shape", "strides"):
            sizes = cgutils.unpack_tuple(builder, getattr(old, name))
            setattr(new, name, cgutils.pack_array(builder, sizes[:-1]))
        new.meminfo, new.data = old.meminfo, builder.bitcast(old.data, new.data.type)
        new.nitems = builder.udiv(old.nitems, old.nitems.type(LANES))
        new.itemsize = old.itemsize.type(8 * LANES)
        context.nrt.incref(builder, floats, values[0])
        return new._getvalue()

    return kind(floats), generate
