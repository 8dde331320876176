"""Just-in-time compilation of LLVM's text, and calls into the machine code.

Every compiled function takes three 64-bit words and returns one. A kernel gets its address as a
plain integer, so each kernel is compiled and cached once for all models. What such a function
writes is scratch, which a kernel that starts again does not read before it is written anew.
"""

import ctypes
from collections.abc import Callable
from typing import Any

from sparsezv.runtime import memory
from sparsezv.runtime.interpreting import Array, spend
from sparsezv.runtime.jit import intrinsic
from sparsezv.runtime.progress import require_time

_SIGNATURE = ctypes.CFUNCTYPE(*[ctypes.c_int64] * 4)
_QUICK_FROM = 1_000_000  # characters; a heuristic for where optimising costs more than it saves
_SPEED = 4e6  # characters compiled in a second, as measured without optimising on 4,000 commands
# LLVM aborts if memory runs out. On 3,000 commands it took 22 bytes for each character.
_BYTES, _LEAST_BYTES = 40, 8e6

_contexts: list[Any] = []


def _context() -> Any:
    """Apart from that of Numba, which may be compiling in another thread. It outlives all code."""
    import llvmlite.binding as llvm

    if not _contexts:
        _contexts.append(llvm.create_context())
    return _contexts[0]


class Code:
    """Its functions can be called for as long as this object lives."""

    def __init__(self, text: str, *, optimise: bool = True) -> None:
        require_time(len(text) / _SPEED, "compiling the model")
        memory.require_for_llvm(_LEAST_BYTES + _BYTES * len(text), "compiling the model")
        import llvmlite.binding as llvm

        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
            llvm.get_host_cpu_name(),
            llvm.get_host_cpu_features().flatten(),
            opt=int(optimise and len(text) < _QUICK_FROM),
            jit=True,
        )
        module = llvm.parse_assembly(text, _context())
        module.verify()
        self._engine = llvm.create_mcjit_compiler(module, machine)
        self._engine.finalize_object()

    def address(self, name: str) -> int:
        """0 for a function that the code does not have."""
        return int(self._engine.get_function_address(name))

    def run(self, name: str, *words: int) -> int:
        return int(_SIGNATURE(self.address(name))(*words))


def _call(typing_context: Any, address: Any, a: Any, b: Any, c: Any) -> Any:
    import numba
    from llvmlite import ir

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = ir.IntType(64)
        function = builder.inttoptr(arguments[0], ir.FunctionType(word, [word] * 3).as_pointer())
        return builder.call(function, arguments[1:])

    return numba.int64(*[numba.int64] * 4), emit


def _address(typing_context: Any, array: Any, index: Any) -> Any:
    import numba
    from llvmlite import ir

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        return builder.ptrtoint(builder.gep(data, [arguments[1]]), ir.IntType(64))

    return numba.int64(array, numba.int64), emit


def _load(typing_context: Any, address: Any) -> Any:
    import numba
    from llvmlite import ir

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(builder.inttoptr(arguments[0], ir.IntType(64).as_pointer()))

    return numba.int64(numba.int64), emit


def _plain_call(address: int, a: int, b: int, c: int) -> int:
    spend(8)
    return int(_SIGNATURE(address)(a, b, c))


def _plain_address(array: Array, index: int) -> int:
    spend(8)
    return int(array.raw.ctypes.data) + int(index) * int(array.dtype.itemsize)


#: The word at an address. Only inside kernels.
load: Callable[[int], int] = intrinsic(_load, lambda at: ctypes.c_int64.from_address(at).value)
#: Call the compiled function at an address. Only inside kernels.
call: Callable[[int, int, int, int], int] = intrinsic(_call, _plain_call)
#: The address of an entry of a contiguous array, counted through all rows. Only inside kernels.
address: Callable[[Any, int], int] = intrinsic(_address, _plain_address)
