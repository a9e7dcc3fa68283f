"""Adam for a stack of independent models."""

import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from latentda.learning.kernel import compiled_adam, kernel_for

__all__ = ["StackAdam"]


class StackAdam(torch.optim.Adam):
    """Adam that clips the gradient norm of each entry of the stack apart, so that none affects another."""

    def __init__(self, parameters: Iterable[Tensor], stack: int, clip: float) -> None:
        super().__init__(parameters, fused=True)
        self.weights: list[Tensor] = self.param_groups[0]["params"]
        self.stack = stack
        self.clip = clip
        self.steps = 0
        self.library = kernel_for(self.weights[0])
        self.moments = [torch.zeros(2, *weights.shape) for weights in self.weights if self.library]

    def descend(self, gradients: Sequence[Tensor], rate: float) -> None:
        """Take one step along these gradients."""
        self.steps += 1
        gradients = [gradient.contiguous() for gradient in gradients]
        if self.library:
            groups = [(w, g, m[0], m[1]) for w, g, m in zip(self.weights, gradients, self.moments, strict=True)]
            corrections = rate / (1 - 0.9**self.steps), 1 / math.sqrt(1 - 0.999**self.steps)
            compiled_adam(self.library, self.stack, groups, self.clip, *corrections)
            return
        rows = [gradient.view(self.stack, -1) for gradient in gradients]
        norms = torch.stack([row.norm(dim=1) for row in rows]).norm(dim=0)
        factors = (self.clip / norms).clamp(max=1)[:, None]
        for weights, gradient, row in zip(self.weights, gradients, rows, strict=True):
            row.mul_(factors)
            weights.grad = gradient
        self.param_groups[0]["lr"] = rate
        self.step()
        self.zero_grad()
