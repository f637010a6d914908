"""Two changes to the code that numba generates. Kernels' loops are short, so their overheads dominate.

An index is never negative, which spares a test at each access: in a kernel, `array[-1]` is an error.
A loop of unknown length is not unrolled, which spares the code that deals with the remainder.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import analysis, compiler, compiler_machinery, lowering, typed_passes


def _unsigned(index: Any) -> Any:
    if isinstance(index, types.BaseTuple):
        return types.BaseTuple.from_types([_unsigned(part) for part in index])
    return types.uintp if isinstance(index, types.Integer) else index


def _without_wraparound(signature: Any) -> Any:
    array, index, *value = signature.args
    if not isinstance(array, types.Array):
        return signature
    return signature.replace(args=(array, _unsigned(index), *value))


class _LoopName(ir.MDValue):  # type: ignore[misc]
    """LLVM wants a loop's metadata to contain itself, so it cannot be hashed by content."""

    __hash__, __eq__ = object.__hash__, object.__eq__


class _Lower(lowering.Lower):  # type: ignore[misc]
    def lower_getitem(self, result: Any, expression: Any, array: Any, index: Any, signature: Any) -> Any:
        return super().lower_getitem(result, expression, array, index, _without_wraparound(signature))

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> Any:
        return super().lower_setitem(array, index, value, _without_wraparound(signature))

    def post_lower(self) -> None:
        super().post_lower()
        hint = self.module.add_metadata(["llvm.loop.unroll.runtime.disable"])
        for loop in analysis.compute_cfg_from_blocks(self.blocks).loops().values():
            name = _LoopName(self.module, [], name=str(len(self.module.metadata)))
            name.operands = name, hint
            header = self.blkmap[loop.header]
            for block in self.function.blocks:
                if block.terminator and header in block.terminator.operands:
                    block.terminator.set_metadata("llvm.loop", name)


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _LoweringPass(typed_passes.NativeLowering):  # type: ignore[misc]
    _name = "rx_pipeline_lowering"
    lowering_class = _Lower


class Compiler(compiler.Compiler):  # type: ignore[misc]
    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()
        ours = {typed_passes.NativeLowering: _LoweringPass}
        pipeline.passes = [(ours.get(step, step), text) for step, text in pipeline.passes]
        pipeline.finalize()
        return [pipeline]
