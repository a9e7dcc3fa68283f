"""Where fits may run."""

from typing import Annotated, Literal

import pydantic
import torch

__all__ = ["Accelerator"]


def _available(accelerator: str) -> str:
    if accelerator == "cuda" and not torch.cuda.is_available():
        raise ValueError("must be cpu, as torch finds no GPU")
    return accelerator


# Apple's mps is left out because it has no float64.
Accelerator = Annotated[Literal["cpu", "cuda"], pydantic.AfterValidator(_available)]
