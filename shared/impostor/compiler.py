"""numba's compiler, made to optimise a kernel once and not once for each function in it.

Left to itself, numba turns every function into machine code, and then does so again inside each
caller, at every depth. Here a part is only tidied, and waits for the kernel that calls it.

This module builds on numba's internals, so `kernels` uses it only with releases that it was tried
on. The machine code does the same either way.
"""

import gc
from types import CodeType
from typing import Any

from llvmlite import binding as llvm
from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering, NopythonRewrites
from numba.core.untyped_passes import InlineClosureLikes


class _WholeCode(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        """Only clear away numba's copying of arguments, which is most of what it writes."""
        module.data_layout = self._codegen._data_layout
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_instruction_combine_pass()
        passes.run(module, self._codegen._pass_builder())

    def _optimize_final_module(self) -> None:
        # A part that nothing outside can call loses the arguments that it does not read.
        for function in self._final_module.functions:
            if function.linkage == llvm.Linkage.linkonce_odr:
                function.linkage = llvm.Linkage.internal
        super()._optimize_final_module()


class _PartCode(_WholeCode):
    """It never becomes machine code by itself, so it has no address to give an environment."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    @property
    def codegen(self) -> "_PartCode":
        return self

    def set_env(self, name: str, environment: object) -> None:
        pass


class _UncountedLower(Lower):
    """With no references to count, an argument needs no copy and a dead variable no clearing."""

    def init(self) -> None:
        super().init()
        self._arguments: dict[str, object] = {}

    def storevar(self, value: object, name: str, argidx: int | None = None) -> None:
        if argidx is not None and len(self.func_ir._definitions[name]) == 1:
            self._arguments[name] = value
        else:
            super().storevar(value, name, argidx)

    def loadvar(self, name: str) -> object:
        return self._arguments[name] if name in self._arguments else super().loadvar(name)

    def delvar(self, name: str) -> None:
        pass


@register_pass(mutates_CFG=True, analysis_only=False)
class _UncountedLowering(NativeLowering):
    _name = "impostor_uncounted_lowering"
    lowering_class = _UncountedLower


class _RememberedTyping:
    """numba tries every overload of an operator at each use, in each round of its inference."""

    def __init__(self, context: Any) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, args: Any, kws: Any) -> Any:
        if kws or not isinstance(function, types.Function):
            return self._context.resolve_function_type(function, args, kws)
        if (key := (function, tuple(args))) not in _SIGNATURES:
            _SIGNATURES[key] = self._context.resolve_function_type(function, args, kws)
        return _SIGNATURES[key]


_SIGNATURES: dict[object, object] = {}


class WholeCompiler(Compiler):
    """For what Python calls."""

    _code = _WholeCode

    def compile_extra(self, function: Any) -> Any:
        state = self.state
        state.library = self._code(state.targetctx.codegen(), function.__qualname__)
        state.library.enable_object_caching()
        if not state.flags.nrt:
            state.typingctx = _RememberedTyping(state.typingctx)
        # Compiling makes millions of objects that live on, and each collection visits them all.
        collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()

    def define_pipelines(self) -> list[Any]:
        [pipeline] = super().define_pipelines()
        if not self.state.flags.nrt:
            # The rewrites are of whole-array expressions, which allocate.
            needless: set[type] = {NopythonRewrites}
            if not any(isinstance(c, CodeType) for c in self.state.func_id.code.co_consts):
                needless.add(InlineClosureLikes)
            pipeline.passes = [
                (_UncountedLowering if step is NativeLowering else step, text)
                for step, text in pipeline.passes
                if step not in needless
            ]
            pipeline.finalize()
        return [pipeline]


class PartCompiler(WholeCompiler):
    """For what only kernels call."""

    _code = _PartCode
