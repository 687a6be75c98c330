"""The log likelihood of all dyads and its gradient, for all chains, in a few tensor passes.

The link's special function is most of the cost, so it meets each dyad once and no index is
gathered. With the nodes cut into halves a and b, the dyads fill two squares: the pairs between the
halves, and the pairs within a (below the diagonal) together with those within b (above it).
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.models.eigenmodel.links import Link
from torch_stiefel.models.eigenmodel.network import Network


class FusedLikelihood:
    """A `FusedDensity` without the priors.

    A gradient without its density only steers a trajectory, which is then accepted or not on exact
    values. So it is taken in float32, at no cost to the draws' accuracy.
    """

    def __init__(self, network: Network, link: Link) -> None:
        self.exact = _Dyadic(network, link, network.dtype)
        is_single = network.dtype == torch.float32
        self.rough = self.exact if is_single else _Dyadic(network, link, torch.float32)

    def __call__(self, values: Values, with_density: bool) -> tuple[Tensor | None, Values]:
        return (self.exact if with_density else self.rough)(values, with_density)


class _Dyadic:
    """The work over all dyads, in one dtype."""

    def __init__(self, network: Network, link: Link, dtype: torch.dtype) -> None:
        self.dtype = dtype
        self.link, self.n, self.half = link, network.n, (network.n + 1) // 2
        like: dict[str, Any] = {"dtype": dtype, "device": network.device}
        self.below = torch.ones(self.half, self.half, **like).tril(-1)
        signs = self._packed(network._signs().to(dtype)).unsqueeze(1)
        self.input_signs, self.slope_signs = link.input_scale * signs, link.slope_scale * signs
        # A place with no observation has the argument 0, and so the probability ½.
        self.correction = (signs.numel() - network.num_dyads) * math.log(2)
        self._room: tuple[Tensor, ...] = ()
        self.covariates = None
        if network.covariates is not None:
            self.covariates = (
                self._packed(network.covariates.permute(2, 0, 1)).flatten(-2).to(dtype)
            )

    def _packed(self, matrices: Tensor) -> Tensor:
        """Symmetric (..., n, n) with a zero diagonal to (2, ..., half, half)."""
        half, odd = self.half, self.n % 2
        full = pad(matrices, (0, odd, 0, odd))
        within = full[..., :half, :half].tril(-1) + full[..., half:, half:].triu(1)
        return torch.stack([within, full[..., :half, half:]])

    def _workspace(self, frame: Tensor) -> tuple[Tensor, ...]:
        """Room that is kept between calls: fresh pages for each would cost as much as the work."""
        chains, _, rank = frame.shape
        if not self._room or self._room[0].shape[0] != chains:
            square = (chains, self.half, self.half)
            factors = self.below.new_ones(chains, rank + 1, 2 * self.half)
            self._room = factors, factors.new_empty(3, *square), factors.new_empty(2, 2, *square)
        return self._room

    def __call__(self, values: Values, with_density: bool) -> tuple[Tensor | None, Values]:
        frame, eigenvalues = values["frame"], values["eigenvalues"]
        # A column of ones carries the intercept through the same products.
        factors, blocks, scratch = self._workspace(frame)
        factors[:, :-1, : self.n] = frame.mT
        weights = torch.cat([eigenvalues, values["intercept"].unsqueeze(-1)], -1).unsqueeze(-1)
        a, b = factors.chunk(2, -1)
        left, right = torch.cat([a, b, a]), torch.cat([a, b, b])
        squares = blocks.flatten(0, 1)
        torch.bmm((left * torch.cat([weights.to(self.dtype)] * 3)).mT, right, out=squares)
        within_a, within_b, _ = blocks.unbind()
        within_b.lerp_(within_a, self.below)
        predictor = blocks[1:]
        if self.covariates is not None:
            predictor += (values["coefficients"].to(self.dtype) @ self.covariates).view_as(
                predictor
            )
        predictor *= self.input_signs
        if with_density:
            log_probabilities, slopes = self.link.exact(predictor, scratch)
        else:
            log_probabilities, slopes = None, self.link.slope(predictor, scratch)
        torch.mul(slopes, self.slope_signs, out=predictor)
        gradients = {}
        if self.covariates is not None:
            gradients["coefficients"] = (predictor.flatten(-2) @ self.covariates.mT).sum(
                0, dtype=frame.dtype
            )
        torch.mul(within_b, self.below, out=within_a)
        within_b -= within_a
        a_in_a, b_in_b, a_across = right.bmm(squares.mT).chunk(3)
        a_by_a, b_by_b, b_across = left.bmm(squares).chunk(3)
        pull = torch.cat([a_in_a + a_by_a + a_across, b_in_b + b_by_b + b_across], -1)
        in_weights = (pull * factors).sum(-1, dtype=frame.dtype) / 2
        gradients["frame"] = (pull * weights)[:, :-1, : self.n].mT
        gradients["eigenvalues"], gradients["intercept"] = in_weights[:, :-1], in_weights[:, -1]
        if log_probabilities is None:
            return None, gradients
        total = log_probabilities.sum(-1).sum((0, 2), dtype=torch.float64)
        return total + self.correction, gradients
