"""numba's compiler, made to optimise a kernel once and not once for each function in it.

Left to itself, numba turns every function into machine code, and then does so again inside each
caller, at every depth. Here a part is only tidied, and waits for the kernel that calls it.

This module builds on numba's internals, so `kernels` uses it only with releases that it was tried
on. The machine code does the same either way.
"""

import gc
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from pickle import UnpicklingError
from types import CodeType
from typing import Any, ClassVar

from llvmlite import binding as llvm
from llvmlite import ir
from numba import types
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.registry import CPUDispatcher
from numba.core.runtime.nrt import rtsys
from numba.core.typed_passes import NativeLowering, NopythonRewrites
from numba.core.untyped_passes import InlineClosureLikes

_CONSTANTS = types.IntegerLiteral, types.BooleanLiteral
_MOST_CALLS = 10_000  # ends a loop that waits for a kernel to get somewhere
_SIGNATURES: dict[object, object] = {}


class _WholeCode(JITCodeLibrary):
    # For `compile_abreast`. It is told the kernel's name.
    before_optimising: ClassVar[Callable[[str], None]] = staticmethod(lambda name: None)

    def _optimize_functions(self, module: Any) -> None:
        """Only clear away numba's copying of arguments, which is most of what it writes."""
        module.data_layout = self._codegen._data_layout
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_instruction_combine_pass()
        passes.run(module, self._codegen._pass_builder())

    def _optimize_final_module(self) -> None:
        _WholeCode.before_optimising(self.name)
        # A part that nothing outside can call loses the arguments that it does not read.
        for function in self._final_module.functions:
            if function.linkage == llvm.Linkage.linkonce_odr:
                function.linkage = llvm.Linkage.internal
        super()._optimize_final_module()


class _PartCode(_WholeCode):
    """It never becomes machine code by itself, so it has no address to give an environment.

    numba gives that through `codegen.set_env`. The kernel's own is all that Python needs.
    """

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    @property
    def codegen(self) -> "_PartCode":
        return self

    def set_env(self, name: str, environment: object) -> None:
        pass


class _Builder(ir.IRBuilder):
    def extract_value(self, whole: Any, index: Any, name: str = "") -> Any:
        """numba takes a tuple of arrays apart at each call. What it put in is still at hand."""
        built = whole
        while isinstance(built, ir.InsertValue) and len(built.indices) == 1:
            if index in (built.indices[0], built.indices):
                return built.value
            built = built.aggregate
        return super().extract_value(whole, index, name)


class _UncountedLower(Lower):
    """With no references to count, an argument needs no copy and a dead variable no clearing."""

    def init(self) -> None:
        super().init()
        self._arguments: dict[str, object] = {}

    def setup_function(self, description: Any) -> None:
        super().setup_function(description)
        self.builder = _Builder(self.entry_block)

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
            # The rewrites are of whole-array expressions, which allocate. Inlining is of closures.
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


def ignore_constants(dispatcher: Any) -> None:
    """numba would compile a part anew for each constant passed to it. LLVM folds them in anyway."""
    template_for = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, kws: template_for([*map(_plain, args)], kws)


def _plain(argument: Any) -> Any:
    if type(argument) is types.Tuple:
        return types.Tuple([*map(_plain, argument)])
    return argument.literal_type if isinstance(argument, _CONSTANTS) else argument


class _MendingCache(FunctionCache):
    def _load_overload(self, signature: Any, context: Any) -> Any:
        """A power cut may leave a file cut short. The kernel is then compiled again."""
        try:
            return super()._load_overload(signature, context)
        except (EOFError, UnpicklingError):
            self.flush()
            return None


class _LightCache(_MendingCache):
    def load_overload(self, signature: Any, context: Any) -> Any:
        # numba would first import all that it knows how to compile, which takes half a second.
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


def use_own_cache(dispatcher: Any, light: bool) -> None:
    """`light` is for a kernel of numbers and arrays, which needs nothing of those imports."""
    dispatcher._cache = (_LightCache if light else _MendingCache)(dispatcher.py_func)


Call = tuple[Any, tuple[object, ...]]  # a kernel, and the types of its arguments


def calls_in(use: Callable[[], object]) -> list[Call]:
    """The kernels that `use` would compile, in order. None of them is run: each just returns 0."""
    calls: list[Call] = []

    def note(dispatcher: Any, *arguments: object) -> Callable[..., int]:
        calls.append((dispatcher, tuple(map(dispatcher.typeof_pyval, arguments))))
        if len(calls) > _MOST_CALLS:
            raise RecursionError
        return lambda *arguments: 0

    CPUDispatcher._compile_for_args = note  # type: ignore[attr-defined]
    try:
        with suppress(Exception):  # it may well stumble over a result that is no result
            use()
    finally:
        del CPUDispatcher._compile_for_args  # type: ignore[attr-defined]
    return list(dict.fromkeys(calls))


class _HandedOver(BaseException):
    """Leaves numba's compiler, which would wrap an `Exception` as a fault of the kernel's."""


def compile_abreast(calls: Sequence[Call]) -> None:
    """Leave LLVM's work on each kernel to a child, and go on to the next with the same parts."""
    own = os.getpid()
    children: list[int] = []

    def hand_over(name: str) -> None:
        if name == dispatcher.py_func.__qualname__ and (child := os.fork()):
            children.append(child)
            raise _HandedOver

    _WholeCode.before_optimising = hand_over
    # The last to be called is the one that serves queries: the largest, so it starts first.
    for dispatcher, argument_types in reversed(calls):
        try:
            with suppress(_HandedOver):
                dispatcher.compile(argument_types)
        finally:
            if os.getpid() != own:
                os._exit(0)
    for child in children:
        os.waitpid(child, 0)
