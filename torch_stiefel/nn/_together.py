"""One computation whose results serve many layers, whichever of them are differentiated when."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_stiefel._upstream.passes import outside_checkpoints

Batched = Callable[[Tensor], Tensor]


def together(compute: Batched, parameters: Sequence[Tensor]) -> tuple[Tensor, ...]:
    """`compute(torch.stack(parameters)).unbind()`, with gradients as if each were computed alone.

    So a parameter whose result goes unused gets no gradient, rather than zeros, and a backward
    pass through one result leaves the others fit for another. Checkpointing sees none of it.
    """
    with outside_checkpoints():
        return _Together.apply(compute, *parameters)


class _Together(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, compute: Batched, *parameters: Tensor) -> tuple[Tensor, ...]:
        stacked = torch.stack(parameters).requires_grad_()
        with torch.enable_grad():
            results = compute(stacked)
        ctx.compute, ctx.parameters, ctx.graph = compute, parameters, (stacked, results)
        ctx.set_materialize_grads(False)
        return results.detach().unbind()

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        given = [one for one in gradients if one is not None]
        if not given:
            return (None,) * (1 + len(gradients))
        graph, ctx.graph, goes_on = ctx.graph, None, torch.is_grad_enabled()
        if graph is None or goes_on:
            with torch.enable_grad():
                pairs = zip(gradients, ctx.parameters, strict=True)
                stacked = torch.stack([x.detach() if wanted is None else x for wanted, x in pairs])
                graph = stacked, ctx.compute(stacked)
        zero = torch.zeros_like(given[0])
        gradient = torch.stack([zero if one is None else one for one in gradients])
        (found,) = torch.autograd.grad(graph[1], graph[0], gradient, create_graph=goes_on)
        pairs = zip(gradients, found.contiguous().unbind(), strict=True)
        return None, *(None if wanted is None else one for wanted, one in pairs)
