"""Optimising a kernel once, as a whole.

Numba optimises each function and turns it into machine code, and then does both again inside each
of its callers, and inside theirs. Here a function stays as it was lowered until Python needs a way
into it. That nearly halves the time that the receiver takes to compile.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from types import SimpleNamespace
from typing import Any

from llvmlite import binding  # type: ignore[import-untyped]


@contextmanager
def linking_once(context: Any) -> Iterator[None]:
    """For what is compiled within, under Numba's lock. This raises if Numba's insides differ."""
    context.refresh()  # Numba's own runtime is built in the usual way.
    codegen = context.codegen()
    usual = codegen._library_class
    codegen._library_class = _deferring(usual)
    try:
        yield
    finally:
        codegen._library_class = usual


@cache
def _deferring(usual: Any) -> Any:
    class Library(usual):  # type: ignore[misc]
        def __init__(self, *arguments: Any) -> None:
            super().__init__(*arguments)
            self._defined: set[str] = set()
            self._environments: dict[str, object] = {}
            self._is_built = False

        @property
        def codegen(self) -> Any:
            if self._finalized and not self._is_built:  # There is no code yet to hand them to.
                return SimpleNamespace(set_env=self._environments.__setitem__)
            return self._codegen

        def add_llvm_module(self, module: Any) -> None:
            self._defined |= {function.name for function in _definitions(module)}
            self._final_module.link_in(module)

        def finalize(self) -> None:
            self._finalized = True

        def get_pointer_to_function(self, name: str) -> int:
            self.finalize()
            if name not in self._defined:
                return 0
            if not self._is_built:
                self._build()
            return int(super().get_pointer_to_function(name))

        def _get_module_for_linking(self) -> Any:
            """For the cache, and for users' own code, which shares Numba's NumPy with ours."""
            if self._is_built:
                return super()._get_module_for_linking()
            module = self._with_callees(self._final_module.clone())
            for function in _definitions(module):
                if function.linkage == binding.Linkage.external:
                    function.linkage = "linkonce_odr"
            return module

        def _build(self) -> None:
            for function in _definitions(self._with_callees(self._final_module)):
                if function.name not in self._defined:
                    function.linkage = "internal"
            self._optimize_functions(self._final_module)
            self._optimize_final_module()
            self._final_module.verify()
            self._finalize_final_module()
            self._is_built = True
            variables = {variable.name for variable in self._final_module.global_variables}
            for library in filter(_is_deferred, _callees(self)):
                for name in variables & library._environments.keys():
                    self._codegen.set_env(name, library._environments[name])

        def _with_callees(self, module: Any) -> Any:
            for library in _callees(self):
                self._reload_init.update(library._reload_init)
                if _is_deferred(library):
                    module.link_in(library._final_module, preserve=True)
                else:
                    module.link_in(library._get_module_for_linking(), preserve=True)
            return module

    return Library


def _is_deferred(library: Any) -> bool:
    return not getattr(library, "_is_built", True)


def _definitions(module: Any) -> list[Any]:
    return [function for function in module.functions if not function.is_declaration]


def _callees(library: Any) -> list[Any]:
    """Direct or not, each after its callers: the linker drops what nothing has asked for yet."""
    finished: dict[Any, None] = {}

    def visit(caller: Any) -> None:
        for callee in caller._linking_libraries:
            if callee not in finished:
                if _is_deferred(callee):
                    visit(callee)
                finished[callee] = None

    visit(library)
    return list(reversed(finished))
