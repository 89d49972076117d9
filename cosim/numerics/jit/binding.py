"""Calling a kernel again and again with the same arrays, for half a microsecond.

Numba takes about a quarter of a microsecond to unwrap each array of a call. `bind` notes their addresses once, and a
small compiled stub hands them to the kernel's own machine code, so that no second copy of it is compiled.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import NativeValue, intrinsic, models, overload, register_model, unbox

from cosim.numerics.jit.compiled import kernel

_WORD = ir.IntType(64)


class Binding:
    """A kernel whose last `free` parameters are integers. It keeps the other arguments alive."""

    def __init__(self, function: Any, free: int) -> None:
        self._function, self._free = function, free
        self._flat: list[_Flat] = []

    def __call__(self, *arguments: Any) -> Callable[..., Any]:
        """Like `functools.partial`. Only the arguments that are other objects than last time are read again."""
        if not hasattr(self._function, "overloads"):  # NUMBA_DISABLE_JIT
            return partial(self._function, *arguments)
        known = {id(each.value): each for each in self._flat}
        self._flat = flat = [known.get(id(value)) or _Flat(value) for value in arguments]
        key = self._function, self._free, *(each.form for each in flat)
        stub, target, kind = _COMPILED.get(key) or _COMPILED.setdefault(
            key, _compile(self._function, arguments, self._free)
        )
        words = np.concatenate([[target], *(each.words for each in flat)])
        address = words.ctypes.data

        def call(*numbers: int, _alive: object = (words, flat)) -> Any:
            return stub(address, numbers)

        vars(call).update(address=address, _numba_type_=kind)
        return call


def bind(function: Any, *arguments: Any) -> Callable[..., Any]:
    """A kernel with its first arguments fixed: arrays, numbers, and tuples of those. The rest must be integers."""
    parameters = getattr(function, "py_func", function).__code__.co_argcount
    return Binding(function, parameters - len(arguments))(*arguments)


def invoke(bound: Callable[..., Any], numbers: tuple[int, ...]) -> Any:
    """Call a bound kernel, also from within another that has it among its bound arguments."""
    return bound(*numbers)


@overload(invoke, jit_options={"_nrt": False})
def _invoke(bound, numbers):  # type: ignore[no-untyped-def]  # Numba wants the same signature as the lambda's.
    return lambda bound, numbers: _enter(bound, numbers)


_COMPILED: dict[tuple[Any, ...], tuple[Any, int, Any]] = {}  # the stub, the kernel's address, and the type of it bound


def _compile(function: Any, arguments: tuple[Any, ...], free: int) -> tuple[Any, int, Any]:
    fixed = tuple(numba.typeof(each) for each in arguments)
    entry = function.compile((*fixed, *[types.int64] * free))
    found = next(each for each in function.overloads.values() if each.entry_point is entry)
    kind = _Bound(fixed, found.signature.return_type)
    stub = _stub.compile((kind, types.UniTuple(types.int64, free)))  # type: ignore[attr-defined]
    return stub, found.library.get_pointer_to_function(found.fndesc.llvm_func_name), kind


class _Flat:
    """An argument as 64-bit words, and as much of its type as tells one compiled version from another."""

    def __init__(self, value: Any) -> None:
        self.value = value
        form: list[Any] = []
        self.words = np.array(list(_flatten(value, form)), dtype=np.int64)
        self.form = tuple(form)


def _flatten(value: Any, form: list[Any]) -> Iterator[int]:
    if isinstance(value, np.ndarray):
        form.append((value.dtype, value.ndim, value.flags.num & 0x503))  # contiguous, aligned, writeable
        yield from (value.ctypes.data, *value.shape, *value.strides)
    elif isinstance(value, tuple):
        form.append((type(value), len(value)))
        for each in value:
            yield from _flatten(each, form)
    elif callable(value):
        form.append(id(value._numba_type_))  # It lives as long as `_COMPILED`, and is slow to hash.
        yield value.address
    else:
        form.append(type(value))
        yield int(np.float64(value).view(np.int64) if isinstance(value, float) else value)


class _Bound(types.Type):
    """The address of the words of some arguments, the first of which is the address of their kernel."""

    def __init__(self, fixed: tuple[Any, ...], result: Any) -> None:
        self.fixed, self.result = fixed, result
        super().__init__(f"Bound({fixed} -> {result})")

    @property
    def key(self) -> Any:
        return self.fixed, self.result


register_model(_Bound)(models.OpaqueModel)


@unbox(_Bound)
def _unbox(kind: Any, address: Any, c: Any) -> Any:
    return NativeValue(c.pyapi.long_as_voidptr(address))


@kernel
def _stub(bound: Any, numbers: tuple[int, ...]) -> Any:
    return _enter(bound, numbers)


@intrinsic
def _enter(typing: Any, bound: Any, numbers: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        start = builder.bitcast(given[0], _WORD.as_pointer())
        words = (builder.load(builder.gep(start, [_WORD(i)])) for i in range(2**31))
        kinds, convention = (*bound.fixed, *numbers), context.call_conv
        target = builder.inttoptr(next(words), convention.get_function_type(bound.result, kinds).as_pointer())
        values = [_rebuild(context, builder, kind, words) for kind in bound.fixed]
        values += cgutils.unpack_tuple(builder, given[1])
        status, result = convention.call_function(builder, target, bound.result, kinds, values)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return result

    return bound.result(bound, numbers), generate


def _rebuild(context: Any, builder: Any, kind: Any, words: Iterator[Any]) -> Any:
    """Emit the code that undoes `_flatten`."""
    if isinstance(kind, types.containers.BaseTuple):
        return context.make_tuple(builder, kind, [_rebuild(context, builder, each, words) for each in kind])
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder)
        data = builder.inttoptr(next(words), array.data.type)
        shape, strides = ([next(words) for _ in range(kind.ndim)] for _ in range(2))
        size = context.get_abi_sizeof(context.get_data_type(kind.dtype))
        context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=size, meminfo=None)
        return array._getvalue()
    if isinstance(kind, _Bound):
        return builder.inttoptr(next(words), cgutils.voidptr_t)
    if isinstance(kind, types.Float):
        return builder.bitcast(next(words), ir.DoubleType())
    return context.cast(builder, next(words), types.int64, kind)
