"""Compiling with Inductor, which fuses kernels: for accelerators, Windows and very large models."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_stiefel._upstream.inductor import compile_graph
from torch_stiefel.infer.density.target import Density
from torch_stiefel.infer.speed.graphs import functional_graph
from torch_stiefel.infer.speed.replay import CompiledDensity

# The metric's rank changes in warm-up. Each new shape would be a new build, so it is padded.
_PADDED_RANK, _PADDED_ENTRIES = 48, 2**22


class InductorFunction:
    """A function from tensors of the examples' shapes to a sequence of tensors, as one graph.

    The tensors that it closes over are frozen. It may branch on those, but not on its arguments,
    and must draw no random numbers. Nothing in a call synchronises, unless an operator itself does.

    Attributes:
        graph: What Inductor was given.
    """

    def __init__(self, function: Callable[..., Sequence[Tensor]], *examples: Tensor) -> None:
        inputs = [one.clone(memory_format=torch.contiguous_format) for one in examples]
        self._count = len(function(*inputs))  # Caches and workspaces are filled outside the trace.
        self.graph, self._constants = functional_graph(function, inputs)
        self._compiled = compile_graph(self.graph, [*inputs, *self._constants])

    def __call__(self, *tensors: Tensor) -> Sequence[Tensor]:
        """The results, which mean nothing where a factorisation has failed."""
        return self.with_statuses(*tensors)[0]

    def with_statuses(self, *tensors: Tensor) -> tuple[Sequence[Tensor], Sequence[Tensor]]:
        """The results, and tensors that are zero unless a factorisation has failed."""
        outputs = self._compiled(*(one.contiguous() for one in tensors), *self._constants)
        return outputs[: self._count], outputs[self._count :]


class InductorDensity(CompiledDensity):
    """The density and whole leapfrog steps, for positions of the shape of `example`."""

    def __init__(self, plain: Density, example: Tensor) -> None:
        super().__init__(plain)
        self._example, self._exact = example, InductorFunction(plain, example)
        self._steps: dict[int, InductorFunction] = {}

    def __call__(self, position: Tensor) -> tuple[Tensor, Tensor]:
        if position.shape == self._example.shape:
            (density, gradient), statuses = self._exact.with_statuses(position)
            if not any(status.any() for status in statuses):
                return density, gradient
        return self.plain(position)

    def gradient(self, position: Tensor) -> Tensor:
        if position.shape != self._example.shape:
            return self.plain.gradient(position)
        if not getattr(self.plain, "has_surrogate", True):
            return self._exact(position)[1]
        # A unit kick from rest, which spares a graph and lets a check of this cover that one.
        one, none = torch.ones_like(position[:, :1]), position[:0]
        step = self.leapfrog(torch.zeros_like(one), torch.ones_like(position[0]), none.mT, none)
        return step(position, torch.zeros_like(position), one)[1]

    def leapfrog(
        self, step_size: Tensor, diagonal: Tensor, down: Tensor, up: Tensor
    ) -> Callable[[Tensor, Tensor, Tensor], Sequence[Tensor]]:
        """The step of `hmc.propose` for a metric's factors: from position, momentum and kick."""
        rows, size = self._example.shape
        unit = min(_PADDED_RANK, size, math.ceil(_PADDED_ENTRIES / size))
        rank = unit * max(1, math.ceil(len(up) / unit))
        down, up = (pad(one, (0, 0, 0, rank - len(one))) for one in (down.mT, up))
        if rank not in self._steps:
            x, zero = self._example, self._example.new_zeros(rows, 1)
            examples = x, torch.zeros_like(x), zero, zero, diagonal, down, up
            self._steps[rank] = InductorFunction(self._step, *examples)

        function = self._steps[rank] if len(step_size) == rows else self._step
        return lambda *state: function(*state, step_size, diagonal, down, up)

    def _step(self, *tensors: Tensor) -> tuple[Tensor, Tensor]:
        position, momentum, kick, step_size, diagonal, down, up = tensors
        position = position + step_size * (momentum * diagonal + momentum @ down.mT @ up)
        return position, momentum + kick * self.plain.gradient(position)
