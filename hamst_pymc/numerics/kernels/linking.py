"""A Numba compiler for kernels that only other kernels call.

Numba would optimise each of them and make its machine code, and do both again for every caller above it. These are
left as LLVM code, so that the work is done once, for the kernel that Python calls. That halves a first run.
"""

from types import SimpleNamespace
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _Unoptimised(JITCodeLibrary):
    @property
    def codegen(self) -> Any:
        # Numba's last act is to write into the finished machine code, of which there is none.
        return SimpleNamespace(set_env=lambda *_: None) if self._finalized else self._codegen

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class ForLinking(Compiler):
    """Numba's usual pipeline, up to the LLVM code."""

    def define_pipelines(self) -> Any:
        """Give the pipeline a library that makes no machine code."""
        self.state.library = _Unoptimised(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
        return super().define_pipelines()
