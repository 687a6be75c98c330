"""The log likelihood of all pairs and its gradient, for all chains, in a few tensor passes.

The outcome's special functions are most of the cost, so they meet each pair once and no index is
gathered. With an undirected network's nodes cut into halves a and b, its pairs fill two squares:
those between the halves, and those within a (below the diagonal) with those within b (above it).
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.models.networks.network import Network
from torch_stiefel.models.networks.outcomes import Outcome
from torch_stiefel.models.networks.outcomes.reciprocal import Reciprocal
from torch_stiefel.models.networks.predictor import Predictor


class AllPairs:
    """A `JointDensity` without the priors.

    A gradient without its density is a surrogate inside a trajectory, which is accepted or not on
    exact values. So it is taken in float32, at no cost to the draws' accuracy.
    """

    def __init__(self, network: Network, predictor: Predictor, outcome: Outcome) -> None:
        directed = _InTwos if isinstance(outcome, Reciprocal) else _Rectangle
        kind = _Folded if network.kind == "undirected" else directed
        self.predictor, self.exact = predictor, kind(network, outcome, network.dtype)
        dtype = outcome._gradient_dtype(network)
        self.rough = self.exact if dtype == network.dtype else kind(network, outcome, dtype)

    def __call__(self, values: Values, with_density: bool) -> tuple[Tensor | None, Values]:
        pairs, dtype = self.exact if with_density else self.rough, self.exact.dtype
        left, right = (x.to(pairs.dtype) for x in self.predictor.factors(values))
        total, grad_left, grad_right, gradients = pairs(left, right, values, with_density)
        gradients |= self.predictor.backward(values, grad_left.to(dtype), grad_right.to(dtype))
        return total, gradients


class _Rectangle:
    """The work over a whole matrix, in one dtype."""

    def __init__(self, network: Network, outcome: Outcome, dtype: torch.dtype) -> None:
        self.dtype, matrix = dtype, network._matrix()
        weights = (
            (~matrix.isnan()).to(dtype).masked_fill_(self._zeros(matrix), network._zero_weight)
        )
        outcomes = outcome._encoded(matrix.nan_to_num_(0)).to(dtype)
        self.terms = outcome._terms(self._flat(outcomes), self._flat(weights), reused=True)
        self.covariates = None
        if network.covariates is not None:
            self.covariates = self._flat(network.covariates.permute(2, 0, 1)).to(dtype)
        self._room = weights.new_empty(0)

    def _zeros(self, matrix: Tensor) -> Tensor:
        return matrix == 0

    def _flat(self, matrices: Tensor) -> Tensor:
        return matrices.flatten(-2)

    def _products(self, left: Tensor, right: Tensor) -> Tensor:
        """Into room that is kept between calls: fresh pages would cost as much as the work."""
        if len(self._room) != len(left):
            self._room = left.new_empty(len(left), left.shape[-1], right.shape[-1])
        return torch.bmm(left.mT, right, out=self._room)

    def _to_gradients(
        self, predictor: Tensor, values: Values, with_density: bool
    ) -> tuple[Tensor | None, Values]:
        """Overwrite the predictors (chains, pairs) with the gradients in them."""
        if self.covariates is not None:
            predictor += values["coefficients"].to(self.dtype) @ self.covariates
        total, grad_predictor, gradients = self.terms(predictor, values, with_density)
        if grad_predictor is not predictor:
            predictor.copy_(grad_predictor)
        if self.covariates is not None:
            gradients["coefficients"] = (grad_predictor @ self.covariates.mT).to(
                values["coefficients"]
            )
        return total, gradients

    def __call__(
        self, left: Tensor, right: Tensor, values: Values, with_density: bool
    ) -> tuple[Tensor | None, Tensor, Tensor, Values]:
        matrix = self._products(left, right)
        total, gradients = self._to_gradients(matrix.flatten(1), values, with_density)
        return total, right.bmm(matrix.mT), left.bmm(matrix), gradients


class _InTwos(_Rectangle):
    """The work over a square matrix, with each entry beside its mirror image."""

    def __init__(self, network: Network, outcome: Outcome, dtype: torch.dtype) -> None:
        n, device = network.n, network.device
        ends = torch.tril_indices(n, n, -1, device=device)
        self.order = (ends * n + ends.flip(0)).T.flatten()
        # The diagonal reads a zero from beyond the end.
        self.back = self.order.new_full((n * n,), len(self.order))
        self.back[self.order] = torch.arange(len(self.order), device=device)
        super().__init__(network, outcome, dtype)

    def _zeros(self, matrix: Tensor) -> Tensor:
        return (matrix == 0) & (matrix.T == 0)

    def _flat(self, matrices: Tensor) -> Tensor:
        return matrices.flatten(-2).index_select(-1, self.order)

    def __call__(
        self, left: Tensor, right: Tensor, values: Values, with_density: bool
    ) -> tuple[Tensor | None, Tensor, Tensor, Values]:
        flat = self._flat(products := self._products(left, right))
        total, gradients = self._to_gradients(flat, values, with_density)
        matrix = pad(flat, (0, 1)).index_select(-1, self.back).view_as(products)
        return total, right.bmm(matrix.mT), left.bmm(matrix), gradients


class _Folded(_Rectangle):
    """The work over half of a symmetric matrix."""

    def __init__(self, network: Network, outcome: Outcome, dtype: torch.dtype) -> None:
        self.n, self.half = network.n, (network.n + 1) // 2
        super().__init__(network, outcome, dtype)
        self.below = self._room.new_ones(self.half, self.half).tril(-1)

    def _flat(self, matrices: Tensor) -> Tensor:
        half, odd = self.half, self.n % 2
        full = pad(matrices, (0, odd, 0, odd))
        within = full[..., :half, :half].tril(-1) + full[..., half:, half:].triu(1)
        return torch.stack([within, full[..., :half, half:]], -3).flatten(-3)

    def __call__(
        self, left: Tensor, right: Tensor, values: Values, with_density: bool
    ) -> tuple[Tensor | None, Tensor, Tensor, Values]:
        if self.n % 2:
            left, right = pad(left, (0, 1)), pad(right, (0, 1))
        (left_a, left_b), (right_a, right_b) = left.chunk(2, -1), right.chunk(2, -1)
        left = torch.cat([left_a, left_b, left_a], 1).view(-1, *left_a.shape[1:])
        right = torch.cat([right_a, right_b, right_b], 1).view_as(left)
        squares = self._products(left, right)
        blocks = squares.unflatten(0, (-1, 3))
        within_a, within_b, _ = blocks.unbind(1)
        within_b.lerp_(within_a, self.below)
        total, gradients = self._to_gradients(blocks[:, 1:].flatten(1), values, with_density)
        torch.mul(within_b, self.below, out=within_a)
        within_b -= within_a
        left_a, left_b, left_across = right.bmm(squares.mT).unflatten(0, (-1, 3)).unbind(1)
        right_a, right_b, right_across = left.bmm(squares).unflatten(0, (-1, 3)).unbind(1)
        grad_left = torch.cat([left_a + left_across, left_b], -1)
        grad_right = torch.cat([right_a, right_b + right_across], -1)
        return total, grad_left[..., : self.n], grad_right[..., : self.n], gradients
