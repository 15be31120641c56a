"""Let threads that alternate between Python and short kernels take turns without sleeping.

A thread that leaves a kernel while another runs Python sleeps on the GIL, and waking it takes as
long as a small step. So it first waits, awake and briefly, for the other to enter its next kernel.
The flag is only a hint: a wrong one costs that wait, and no result depends on it.
"""

import ctypes
import platform
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from llvmlite.binding import add_symbol
from numba.core import cgutils

from nestrack.kernels.core.jit import inlined

_SYMBOL = f"{__name__}.in_python"
_in_python = ctypes.c_int64()
add_symbol(_SYMBOL, ctypes.addressof(_in_python))
_HAS_PAUSE = platform.machine().lower() in ("x86_64", "amd64")
# Some tens of microseconds.
_POLLS = 2000


def call_with_handoff(kernel: Callable[..., None], *args: object) -> None:
    """Call a kernel that begins with `leave_python` and ends with `await_python`."""
    kernel(*args)
    _in_python.value = 1  # If this thread did sleep, whoever woke it has cleared the flag.


def _flag(module: Any) -> Any:
    return module.globals.get(_SYMBOL) or ir.GlobalVariable(module, ir.IntType(64), _SYMBOL)


def _instruction(emit: Callable[..., Any]) -> Any:
    return inlined(lambda: None, lambda _: numba.none(), emit)


@_instruction
def leave_python(context: Any, builder: Any, *_: Any) -> Any:
    builder.store_atomic(ir.IntType(64)(0), _flag(builder.module), "monotonic", 8)
    return context.get_dummy_value()


@_instruction
def await_python(context: Any, builder: Any, *_: Any) -> Any:
    flag, word = _flag(builder.module), ir.IntType(64)
    done = builder.append_basic_block()
    with cgutils.for_range(builder, word(_POLLS)):
        with builder.if_then(cgutils.is_null(builder, builder.load_atomic(flag, "monotonic", 8))):
            builder.branch(done)
        if _HAS_PAUSE:
            kind = ir.FunctionType(ir.VoidType(), [])
            pause = cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.sse2.pause")
            builder.call(pause, [])
    builder.branch(done)
    builder.position_at_end(done)
    builder.store_atomic(word(1), flag, "monotonic", 8)
    return context.get_dummy_value()
