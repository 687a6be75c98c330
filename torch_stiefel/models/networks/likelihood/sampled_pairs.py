"""The log likelihood of a batch of pairs and its gradient, at a cost linear in the batch."""

import torch
from torch import Tensor

from torch_stiefel.geometry.batched import add_at_
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.models.networks.likelihood.batches import Batch, Listed
from torch_stiefel.models.networks.likelihood.blocks import Blocks
from torch_stiefel.models.networks.network import Network
from torch_stiefel.models.networks.outcomes import Outcome
from torch_stiefel.models.networks.predictor import Predictor

# Pieces of this many pairs stay in the processor's cache through the outcome's many passes.
_CPU_PIECE, _DEVICE_PIECE = 2**15, 2**24


class SampledPairs:
    """A `JointDensity` without the priors. A gradient without its density is taken in float32."""

    def __init__(
        self, network: Network, predictor: Predictor, outcome: Outcome, batch: Batch
    ) -> None:
        self.network, self.predictor, self.outcome, self.batch = network, predictor, outcome, batch
        self.gradient_dtype = outcome._gradient_dtype(network)

    def __call__(self, values: Values, with_density: bool) -> tuple[Tensor | None, Values]:
        sums = _Sums(self, values, with_density)
        piece = _CPU_PIECE if self.network.device.type == "cpu" else _DEVICE_PIECE
        for listed in self.batch.listed:
            for start in range(0, len(listed.rows), piece):
                part = (x[start : start + piece] if torch.is_tensor(x) else x for x in listed)
                sums.add_listed(Listed(*part))  # type: ignore[arg-type]
        if (blocks := self.batch.blocks) is not None:
            count = max(1, 2 * piece // len(blocks.left) ** 2)
            for start in range(0, blocks.left.shape[1], count):
                sums.add_blocks(blocks.some(slice(start, start + count)))
        grad_factors = (x.to(values["intercept"].dtype) for x in sums.grad_factors)
        return sums.total, sums.gradients | self.predictor.backward(values, *grad_factors)


class _Sums:
    """One evaluation, as it adds up."""

    def __init__(self, owner: SampledPairs, values: Values, with_density: bool) -> None:
        self.network, self.outcome, self.values = owner.network, owner.outcome, values
        self.dtype = self.network.dtype if with_density else owner.gradient_dtype
        self.factors = [factor.to(self.dtype) for factor in owner.predictor.factors(values)]
        self.grad_factors = [torch.zeros_like(factor) for factor in self.factors]
        self.one = self.factors[0].new_ones(())
        self.zero = self.outcome._encoded(0 * self.one)
        own = [*self.outcome._priors, "coefficients"]
        self.gradients = {name: torch.zeros_like(values[name]) for name in own if name in values}
        self.total = None
        if with_density:
            self.total = torch.zeros_like(values["intercept"], dtype=torch.float64)

    def add_listed(self, listed: Listed) -> None:
        rows, columns, outcomes, weight, zero_weight = listed
        first, second = self._gathered(rows, columns)
        counted = []
        if outcomes is not None:
            weight = weight.to(self.dtype) if torch.is_tensor(weight) else weight * self.one
            counted.append((self.outcome._encoded(outcomes).to(self.dtype), weight))
        if zero_weight:
            counted.append((self.zero, zero_weight * self.one))
        grad_predictor = self._gradients((first * second).sum(1), rows, columns, counted).unsqueeze(
            1
        )
        add_at_(self.grad_factors[0], -1, rows, second.mul_(grad_predictor))
        add_at_(self.grad_factors[1], -1, columns, first.mul_(grad_predictor))

    def add_blocks(self, blocks: Blocks) -> None:
        ends = blocks.left.flatten(), blocks.right.flatten()
        first, second = (
            x.unflatten(-1, blocks.left.shape).permute(0, 3, 1, 2).contiguous()
            for x in self._gathered(*ends)
        )
        products = first.mT @ second
        counted = [(self.zero, blocks.weights(self.network, self.dtype))]
        grad_predictor = self._gradients(products.flatten(1), *blocks.pairs(), counted).view_as(
            products
        )
        grad_ends = second @ grad_predictor.mT, first @ grad_predictor
        for sums, nodes, part in zip(self.grad_factors, ends, grad_ends, strict=True):
            add_at_(sums, -1, nodes, part.permute(0, 2, 3, 1).flatten(2))

    def _gathered(self, *ends: Tensor) -> list[Tensor]:
        both = zip(self.factors, ends, strict=True)
        return [factor.gather(-1, nodes.expand(*factor.shape[:2], -1)) for factor, nodes in both]

    def _gradients(
        self, predictor: Tensor, rows: Tensor, columns: Tensor, counted: list[tuple[Tensor, Tensor]]
    ) -> Tensor:
        """In the predictors (chains, pairs), summed over the outcomes and weights in `counted`."""
        if (covariates := self.network.covariates) is not None:
            covariates = covariates[rows, columns].flatten(0, -2).to(self.dtype)
            predictor += self.values["coefficients"].to(self.dtype) @ covariates.mT
        parts = []
        for index, (outcomes, weights) in enumerate(counted, 1):
            total, grad_predictor, gradients = self.outcome._terms(outcomes, weights, reused=False)(
                predictor if index == len(counted) else predictor.clone(),
                self.values,
                self.total is not None,
            )
            parts.append(grad_predictor)
            if self.total is not None and total is not None:
                self.total += total
            for name, gradient in gradients.items():
                self.gradients[name] += gradient
        grad_predictor = sum(parts[1:], parts[0])
        if covariates is not None:
            self.gradients["coefficients"] += grad_predictor @ covariates
        return grad_predictor
