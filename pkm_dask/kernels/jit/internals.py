"""All that we use of Numba beyond its documented interface. A new release of it can break only this file."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import Any

import numba as typed_numba
from llvmlite.binding import ffi
from numba.core import cgutils, codegen, compiler, event, registry
from numba.core.compiler_lock import global_compiler_lock

from pkm_dask.forking import hold_across_fork

# Its annotations leave out the options and the configuration that are used here.
numba: Any = typed_numba
_Library: Any = codegen.JITCodeLibrary
_Compiler: Any = compiler.Compiler


# Numba optimises every function and turns it into machine code, and then does so again within each caller.
# The private methods that are overridden here only save time: were they renamed, it would just compile more.
class _Whole(_Library):
    """Optimised only once its callees are in it."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


class _Unbuilt(_Whole):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Outermost(_Compiler):
    """For a function that has machine code of its own."""

    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Whole(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class _LinkOnly(_Compiler):
    """For a function that only kernels call. It is built as a part of each of them, and not on its own."""

    def compile_extra(self, function: Any) -> Any:
        # The entry point serves only as a key, but must be a built-in function of its own.
        state, key = self.state, object().__sizeof__
        state.flags.no_compile = True
        state.library = _Unbuilt(state.targetctx.codegen(), function.__qualname__)
        result = super().compile_extra(function)
        state.targetctx.insert_user_function(key, result.fndesc, [result.library])
        return result._replace(entry_point=key)


def new_dispatcher(
    function: Callable[..., Any],
    *,
    for_python: bool = True,
    link_only: bool = False,
    allocates: bool = True,
    inline: bool = False,
) -> Any:
    """It compiles the function for each set of types that it is called with."""
    options: dict[str, Any] = {"pipeline_class": _LinkOnly if link_only else _Outermost}
    # An option that is left out is not the same as its default: Numba may take it from the caller.
    if not for_python:
        options["no_cpython_wrapper"] = True
    if not allocates:
        options["_nrt"] = False
    if inline:
        options["forceinline"] = True
    dispatcher = numba.njit(function, nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)
    # Numba would compile once more for each constant argument. LLVM finds the constants anyway.
    resolve = dispatcher.get_call_template
    dispatcher.get_call_template = lambda kinds, named: resolve(
        tuple(map(numba.types.unliteral, kinds)), named
    )
    return dispatcher


def cache_in(dispatcher: Any, folder: Path) -> None:
    """Numba has only one setting for the folder, which other packages' functions must not see changed."""
    configured, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        dispatcher.enable_caching()
    finally:
        numba.config.CACHE_DIR = configured


def cache_index_path(dispatcher: Any) -> str:
    return dispatcher._cache._cache_file._index_path


def wrap_cache(dispatcher: Any, load: Callable[..., Any], save: Callable[..., None]) -> None:
    """Each wrapper is called with Numba's own method, and then that method's arguments."""
    cache = dispatcher._cache
    cache.load_overload = partial(load, cache.load_overload)
    cache.save_overload = partial(save, cache.save_overload)


def compile_within(dispatcher: Any, context: Callable[[], AbstractContextManager[object]]) -> None:
    """Enter the context for each load or compilation, once this thread has the compiler to itself."""
    compile_plainly = dispatcher.compile

    def compile_in_context(signature: Any) -> Any:
        with global_compiler_lock, context():
            return compile_plainly(signature)

    dispatcher.compile = compile_in_context


def fork_between_compilations() -> None:
    """No child could finish what another thread had half compiled."""
    # LLVM is also called without the compiler's lock, as when its objects are freed.
    hold_across_fork(ffi.lib._lock)
    hold_across_fork(global_compiler_lock)


def timing_compiler(report: Callable[[float], None]) -> AbstractContextManager[object]:
    """On leaving, it reports the seconds that went on compiling or loading, if any did."""
    return event.install_timer("numba:compiler_lock", report)


def processor_features() -> str:
    """Those that Numba compiles for, such as ``+avx2,-avx512f``."""
    chosen = numba.config.CPU_FEATURES
    return codegen.get_host_cpu_features() if chosen is None else chosen


def target_identity() -> tuple[Any, ...]:
    """The platform and the processor, as Numba's cache tells them apart."""
    # The first call sets up the compiler, which a fork must wait for.
    with global_compiler_lock:
        return registry.cpu_target.target_context.codegen().magic_tuple()


def declare_function(builder: Any, kind: Any, name: str) -> Any:
    """One of LLVM's own, in the module that is being built."""
    return cgutils.get_or_insert_function(builder.module, kind, name)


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
