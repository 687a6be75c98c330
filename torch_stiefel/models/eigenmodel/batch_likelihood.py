"""The log likelihood of a batch of dyads and its gradient, at a cost linear in the batch."""

import torch
from torch import Tensor

from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.models.eigenmodel.batches import Blocks, DyadBatch
from torch_stiefel.models.eigenmodel.links import Link
from torch_stiefel.models.eigenmodel.network import Network

# Pieces of this many pairs stay in the processor's cache through the link's many passes.
_CPU_PIECE = 2**15


class BatchLikelihood:
    """A `FusedDensity` without the priors."""

    def __init__(self, network: Network, link: Link, batch: DyadBatch) -> None:
        self.covariates, self.link, self.batch = network.covariates, link, batch
        self.piece = _CPU_PIECE if network.device.type == "cpu" else 2**24

    def __call__(self, values: Values, with_density: bool) -> tuple[Tensor | None, Values]:
        batch, eigenvalues = self.batch, values["eigenvalues"]
        factors = values["frame"].mT.contiguous()
        # For each node, the sum over its pairs of the slope times the partner's row of the frame.
        sums = {name: torch.zeros_like(x) for name, x in values.items()}
        sums["frame"] = torch.zeros_like(factors)
        if with_density:
            sums["density"] = factors.new_zeros(len(factors), dtype=torch.float64)
        for start in range(0, len(batch.rows), self.piece):
            self._add_listed(sums, values, factors, slice(start, start + self.piece))
        if batch.blocks is not None:
            count = max(1, self.piece // batch.blocks.left.shape[1] ** 2)
            for piece in zip(*(part.split(count) for part in batch.blocks), strict=True):
                self._add_blocks(sums, values, factors, Blocks(*piece))
        sums["eigenvalues"] = (sums["frame"] * factors).sum(-1) / 2
        sums["frame"] = (sums["frame"] * eigenvalues.unsqueeze(-1)).mT
        return sums.pop("density", None), sums

    def _add_listed(self, sums: Values, values: Values, factors: Tensor, piece: slice) -> None:
        rows, columns = self.batch.rows[piece], self.batch.columns[piece]
        ends = [nodes.expand(*factors.shape[:2], -1) for nodes in (rows, columns)]
        first, second = (factors.gather(-1, nodes) for nodes in ends)
        low_rank = (values["eigenvalues"].unsqueeze(-2) @ (first * second)).squeeze(-2)
        signs = 2 * self.batch.labels[piece] - 1
        slopes = self._slopes(sums, values, low_rank, rows, columns, signs, self.batch.weight)
        sums["frame"].scatter_add_(-1, ends[0], second.mul_(slopes.unsqueeze(-2)))
        sums["frame"].scatter_add_(-1, ends[1], first.mul_(slopes.unsqueeze(-2)))

    def _add_blocks(self, sums: Values, values: Values, factors: Tensor, blocks: Blocks) -> None:
        left, right, weights = blocks
        ends = [nodes.flatten().expand(*factors.shape[:2], -1) for nodes in (left, right)]
        first, second = (
            factors.gather(-1, nodes).unflatten(-1, left.shape).transpose(1, 2) for nodes in ends
        )
        low_rank = (first * values["eigenvalues"][:, None, :, None]).mT @ second
        rows, columns = left.unsqueeze(-1), right.unsqueeze(-2)
        slopes = self._slopes(
            sums, values, low_rank.flatten(1), rows, columns, -1.0, weights.flatten()
        ).view_as(low_rank)
        for nodes, pull in zip(ends, (second @ slopes.mT, first @ slopes), strict=True):
            sums["frame"].scatter_add_(-1, nodes, pull.transpose(1, 2).flatten(2))

    def _slopes(
        self,
        sums: Values,
        values: Values,
        low_rank: Tensor,
        rows: Tensor,
        columns: Tensor,
        signs: Tensor | float,
        weights: Tensor | float,
    ) -> Tensor:
        """The weighted slopes in the predictors (chains, pairs). Adds the scalars' shares."""
        link, predictor = self.link, low_rank.add_(values["intercept"].unsqueeze(-1))
        if self.covariates is not None:
            covariates = self.covariates[rows, columns].flatten(0, -2)
            predictor += values["coefficients"] @ covariates.mT
        predictor *= signs * link.input_scale
        # The fast slope is rough for improbable outcomes, as a sparse network's listed edges are.
        if "density" in sums or torch.is_tensor(signs):
            log_probabilities, slopes = link.exact(predictor)
        else:
            slopes = link.slope(predictor, predictor.new_empty(2, *predictor.shape))
        if "density" in sums:
            sums["density"] += (log_probabilities * weights).sum(-1, dtype=torch.float64)
        slopes *= signs * link.slope_scale * weights
        sums["intercept"] += slopes.sum(-1)
        if self.covariates is not None:
            sums["coefficients"] += slopes @ covariates
        return slopes
