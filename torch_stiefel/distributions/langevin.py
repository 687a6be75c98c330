"""The matrix Langevin distribution, also called the matrix von Mises–Fisher distribution."""

import torch
from torch import Tensor

from torch_stiefel.distributions.linear import LinearExponential
from torch_stiefel.distributions.sampling.langevin import draw_langevin
from torch_stiefel.distributions.sampling.sphere import draw_on_sphere
from torch_stiefel.special import log_langevin_normalizer
from torch_stiefel.special.spectral import decompose


class MatrixLangevin(LinearExponential):
    """The distribution on n × p frames with density exp(tr(FᵀQ)) / Z(F) against the uniform one.

    The density is normalised and differentiable in F, so F can be learnt. For p = 1 this is the
    von Mises–Fisher distribution, and for n = p it lives on O(n); see `MatrixFisher` for rotations.
    For 3 × 2 frames it has `rsample`.

    Args:
        parameter: F, of shape (..., n, p). Its polar factor is the mode and its singular values
            are the concentrations. `from_concentration` takes these two instead.
        normalizer: The `method` of `special.log_langevin_normalizer`.
        sampler: `"auto"` draws exactly, by rejection, where that is affordable, and otherwise runs
            a Gibbs chain for each draw and gives an `ApproximationWarning`. `"rejection"` and
            `"gibbs"` choose one. For p = 1 and for 3 × 2, draws are always exact.
        num_sweeps: The length of each Gibbs chain.
        validate_args: Whether to check the parameter, and that values are orthonormal.
    """

    def _of_singular_values(self, values: Tensor) -> Tensor:
        return log_langevin_normalizer(values, self.n, method=self.normalizer)

    def _draw(self, parameter: Tensor, count: int) -> Tensor:
        if self.p == 1:
            return draw_on_sphere(parameter.squeeze(-1), count).unsqueeze(-1)
        left, values, right = decompose(parameter, special=False)
        draws = draw_langevin(
            left, values, count, special=False, sampler=self.sampler, num_sweeps=self.num_sweeps
        )
        return torch.einsum("crnk,rpk->crnp", draws, right)
