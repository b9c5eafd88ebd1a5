"""Ways to keep Numba from building the same loop again and again.

It optimises every function and turns it into machine code, and then does so again within each caller.
The private methods that are overridden here only save time: were they renamed, it would just compile more.
"""

from collections.abc import Sequence
from typing import Any

from numba.core import codegen, compiler

_Library: Any = codegen.JITCodeLibrary
_Compiler: Any = compiler.Compiler


class _Whole(_Library):
    """Optimised only once its callees are in it."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


class _Unbuilt(_Whole):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class Outermost(_Compiler):
    """For a function that Python calls."""

    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Whole(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class LinkOnly(_Compiler):
    """For a function that only kernels call. It is built as a part of each of them, and not on its own."""

    def compile_extra(self, function: Any) -> Any:
        # The entry point serves only as a key, but must be a built-in function of its own.
        state, key = self.state, object().__sizeof__
        state.flags.no_compile = True
        state.library = _Unbuilt(state.targetctx.codegen(), function.__qualname__)
        result = super().compile_extra(function)
        state.targetctx.insert_user_function(key, result.fndesc, [result.library])
        return result._replace(entry_point=key)


def address_of(kernel: Any, kinds: tuple[Any, ...]) -> int:
    """Compile a kernel for these types. Others can then call it by its address, and need no copy of it."""
    kernel.compile(kinds)
    result = kernel.overloads[kinds]
    return result.library.get_pointer_to_function(result.fndesc.llvm_func_name)


def emit_call(context: Any, builder: Any, signature: Any, arguments: Sequence[Any]) -> Any:
    """The body of an intrinsic whose first argument is such an address. Nothing checks the other types."""
    convention, result, kinds = context.call_conv, signature.return_type, signature.args[1:]
    callee = builder.inttoptr(arguments[0], convention.get_function_type(result, kinds).as_pointer())
    status, value = convention.call_function(builder, callee, result, kinds, arguments[1:])
    with builder.if_then(status.is_error, likely=False):
        convention.return_status_propagate(builder, status)
    return value
