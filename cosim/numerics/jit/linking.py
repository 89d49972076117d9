"""Two ways to compile no more than a run needs.

Numba optimizes each function and makes machine code of it, and then does both again inside every caller, and inside
theirs. `LinkOnly` leaves out all but the last time. And a call that is `linked_late` is compiled when it is first made.
"""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.types.misc import VarArg, unliteral
from numba.extending import lower_builtin, type_callable

_RESULTS = {None: types.none, int: types.int64, float: types.float64, bool: types.boolean}
_DISPATCHERS: dict[Callable[..., Any], Any] = {}


class _Unoptimized(JITCodeLibrary):
    """Should Numba rename these hooks, compiling takes longer, and gives the same."""

    _final_module: Any

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        """Only its shared variables go to the machine, since Numba writes to those."""
        whole = self._final_module
        shared = (str(each) for each in whole.global_variables if each.linkage == llvm.Linkage.common)
        self._final_module = self._variables = llvm.parse_assembly("\n".join(shared))
        super()._finalize_final_module()
        self._final_module = whole


class LinkOnly(Compiler):
    def __init__(self, typing: Any, target: Any, library: Any, *rest: Any) -> None:
        super().__init__(typing, target, _Unoptimized(target.codegen(), "inner"), *rest)


def linked_late(function: Callable[..., Any], dispatcher: Any) -> None:
    """Have kernels call `function` through a pointer, which its `dispatcher` fills in at the first call."""
    _DISPATCHERS[function] = dispatcher
    result = _RESULTS[function.__annotations__["return"]]
    type_callable(function)(lambda context: wraps(function)(lambda *arguments: result))
    lower_builtin(function, VarArg(types.Any))(partial(_emit_call, function))


def _address(function: Callable[..., Any], signature: Any) -> int:
    dispatcher = _DISPATCHERS[function]
    dispatcher.compile(signature.args)
    found = dispatcher.overloads[signature.args]
    if unliteral(found.signature.return_type) != signature.return_type:
        raise TypeError(f"{function.__name__} returns {found.signature.return_type}, and its annotation differs")
    return found.library.get_pointer_to_function(found.fndesc.llvm_func_name)


def _emit_call(function: Callable[..., Any], context: Any, builder: Any, signature: Any, values: Any) -> Any:
    result, kinds, convention = signature.return_type, signature.args, context.call_conv
    pointer = convention.get_function_type(result, kinds).as_pointer()
    slot = ir.GlobalVariable(builder.module, pointer, builder.module.get_unique_name("late"))
    slot.linkage, slot.initializer = "internal", ir.Constant(pointer, None)
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(slot))):
        python = context.get_python_api(builder)
        find = python.unserialize(python.serialize_object(partial(_address, function, result(*kinds))))
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, find)):
            convention.return_exc(builder)
        address = python.call_function_objargs(find, ())
        python.decref(find)
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, address)):  # as when the user interrupts
            convention.return_exc(builder)
        builder.store(builder.bitcast(python.long_as_voidptr(address), pointer), slot)
        python.decref(address)
    status, value = convention.call_function(builder, builder.load(slot), result, kinds, values)
    with cgutils.if_unlikely(builder, status.is_error):
        convention.return_status_propagate(builder, status)
    return value
