"""Compile `kernel.c` for this processor and expose it to autograd.

The library is built afresh in a private temporary folder by each process that needs it, so no stored
file is ever loaded as code and a cluster's nodes may differ. Without a C compiler, or with
LATENTDA_KERNEL=0, the perceptrons run in torch alone.

The kernel gives first derivatives once and no others, so it runs only inside `compiled_kernel()`: in our own fit, and
where no derivative is taken.
"""

import ctypes
import logging
import os
import shlex
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

__all__ = ["LEAK", "CompiledPair", "compiled_adam", "compiled_kernel", "kernel_for"]

LEAK = 0.1
_WIDTHS = (32, 64, 96, 128)
_log = logging.getLogger(__name__)
_is_allowed = ContextVar("is_allowed", default=False)


def _build(compiler: list[str], flags: list[str], source: bytes) -> bool:
    for tuning in (["-march=native", "-fopenmp"], ["-march=native"], []):
        with suppress(OSError, subprocess.CalledProcessError):
            subprocess.run([*compiler, *tuning, *flags], input=source, check=True, capture_output=True)
            return True
    return False


@cache
def _compile(width: int) -> ctypes.CDLL | None:
    # Freeing one large block teaches glibc to keep blocks of that size. Otherwise every training step
    # returns its activations to the system, and the page faults cost a fifth of the time.
    torch.empty(31 * 2**20, dtype=torch.uint8)
    source = resources.files("latentda.learning").joinpath("kernel.c").read_bytes()
    compiler = shlex.split(os.environ.get("CC", "cc"))
    flags = ["-O2", "-ffp-contract=fast", "-fno-math-errno", "-fopenmp-simd", "-shared", "-fPIC"]
    flags += [f"-DWIDTH={width}", f"-DLEAK={LEAK}", "-xc", "-"]
    # Clusters often forbid execution in the temporary folder.
    for parent in (tempfile.gettempdir(), os.environ.get("XDG_CACHE_HOME") or Path.home()):
        try:
            with tempfile.TemporaryDirectory(prefix=".latentda", dir=parent, ignore_cleanup_errors=True) as folder:
                target = str(Path(folder) / "kernel.so")
                if not _build(compiler, [*flags, "-o", target], source):
                    _log.info("No working C compiler: the perceptrons run in torch, which is slower.")
                    return None
                return ctypes.CDLL(target)
        except OSError:
            continue
    _log.warning(
        "The compiled kernel cannot be loaded from %s, which may forbid execution: point TMPDIR elsewhere. "
        "The perceptrons run in torch, which is slower.",
        tempfile.gettempdir(),
    )
    return None


@contextmanager
def compiled_kernel() -> Iterator[None]:
    """Let the perceptrons and Adam use the compiled kernel within this block."""
    token = _is_allowed.set(True)
    try:
        yield
    finally:
        _is_allowed.reset(token)


def kernel_for(weights: Tensor, width: int = 32) -> ctypes.CDLL | None:
    """Return the compiled library, if it is allowed here and can serve these weights."""
    suits = _is_allowed.get() and weights.is_cpu and weights.dtype == torch.float32 and width in _WIDTHS
    return _compile(width) if suits and os.environ.get("LATENTDA_KERNEL") != "0" else None


def _call(function: Any, shape: tuple[int, ...], *tensors: Tensor | None) -> None:
    header = (ctypes.c_ssize_t * 7)(*shape, torch.get_num_threads())
    function(header, *(None if tensor is None else ctypes.c_void_p(tensor.data_ptr()) for tensor in tensors))


def compiled_adam(library: ctypes.CDLL, stack: int, groups: Sequence[Sequence[Tensor]], *constants: float) -> None:
    """`clipped_adam` of `kernel.c`, on one group (weights, gradient, two moments) per parameter."""
    index = ctypes.c_ssize_t
    sizes = (index * len(groups))(*(group[0].numel() // stack for group in groups))
    pointers = (ctypes.c_void_p * (4 * len(groups)))(*(tensor.data_ptr() for group in groups for tensor in group))
    threads = index(torch.get_num_threads())
    library.clipped_adam(index(stack), index(len(groups)), sizes, pointers, threads, *map(ctypes.c_float, constants))


class CompiledPair(torch.autograd.Function):
    """weights (stack, 2, size) and inputs (stack, sample, in) to outputs (stack, 2, sample, out)."""

    @staticmethod
    def forward(
        ctx: Any, weights: Tensor, inputs: Tensor, library: ctypes.CDLL, outputs: int, depth: int, width: int
    ) -> Tensor:
        stack, samples, features = inputs.shape
        ctx.library = library
        ctx.shape = (2 * stack, weights.shape[-1], samples, features, outputs, depth)
        ctx.hidden = inputs.new_empty(2 * stack, depth, samples, width) if any(ctx.needs_input_grad) else None
        ctx.save_for_backward(weights, inputs)
        result = inputs.new_empty(stack, 2, samples, outputs)
        _call(library.forward, ctx.shape, weights, inputs, ctx.hidden, result)
        return result

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        weights, inputs = ctx.saved_tensors
        hidden = ctx.hidden
        ctx.hidden = None
        if hidden is None:
            raise RuntimeError("the compiled perceptron allows one backward pass")
        weight_grad = torch.empty_like(weights)
        input_grad = inputs.new_empty(len(inputs), 2, *inputs.shape[1:]) if ctx.needs_input_grad[1] else None
        output_grad = gradients[0].contiguous()
        _call(ctx.library.backward, ctx.shape, weights, inputs, hidden, output_grad, weight_grad, input_grad)
        return weight_grad, None if input_grad is None else input_grad.sum(1), None, None, None, None
