"""The matrix Fisher distribution, and Prentice's (1986) correspondence with Bingham's."""

import torch
from torch import Tensor

from torch_stiefel._utils.arrays import takes_arrays
from torch_stiefel._utils.checks import check_tall
from torch_stiefel._utils.modes import full_precision
from torch_stiefel.distributions.bingham import Bingham
from torch_stiefel.distributions.linear import LinearExponential
from torch_stiefel.distributions.sampling.langevin import draw_langevin
from torch_stiefel.distributions.sampling.rotations import draw_plane_rotations, entry_forms
from torch_stiefel.geometry.quaternions import quaternion_form
from torch_stiefel.special import log_fisher_normalizer
from torch_stiefel.special.spectral import decompose


class MatrixFisher(LinearExponential):
    """Rotations in SO(n) with density exp(tr(FᵀR)) / Z(F) against the uniform distribution there.

    The density is normalised and differentiable in F, so F can be learnt. On SO(3) it has
    `rsample`, and so serves as a guide or as an autoencoder's latent distribution.

    Args:
        parameter: F, of shape (..., n, n), with a determinant of either sign.
        normalizer: The `method` of `special.log_fisher_normalizer`.
        sampler: As for `MatrixLangevin`. For n ≤ 3 draws are always exact.
        num_sweeps: The length of each Gibbs chain.
        validate_args: Whether to check the parameter, and that values are rotations.
    """

    _special = True

    @takes_arrays
    def __init__(
        self,
        parameter: Tensor,
        *,
        normalizer: str = "auto",
        sampler: str = "auto",
        num_sweeps: int = 30,
        validate_args: bool | None = None,
    ) -> None:
        check_tall("parameter", parameter)
        if parameter.shape[-2] != parameter.shape[-1]:
            raise ValueError(
                f"parameter must be square, but has shape {tuple(parameter.shape)}. "
                "Use MatrixLangevin for frames with fewer columns than rows."
            )
        super().__init__(
            parameter,
            normalizer=normalizer,
            sampler=sampler,
            num_sweeps=num_sweeps,
            validate_args=validate_args,
        )

    @classmethod
    @full_precision
    def from_bingham(cls, law: Bingham, *, scalar_first: bool = False) -> "MatrixFisher":
        """The distribution of rotations whose quaternions, (x, y, z, w) by default, follow this."""
        if not isinstance(law, Bingham) or law.n != 4:
            raise ValueError(
                f"Only a Bingham distribution with n = 4 describes quaternions, not {law}."
            )
        quadratic = law.quadratic.roll((-1, -1), (-2, -1)) if scalar_first else law.quadratic
        # The nine forms are orthogonal, each with squared norm 4.
        parameter = torch.einsum("...kl,ijkl->...ij", quadratic, entry_forms(quadratic)) / 4
        return cls(parameter, validate_args=law._validate_args)

    def to_bingham(self, *, scalar_first: bool = False) -> Bingham:
        """On SO(3), the quaternion's distribution, (x, y, z, w) by default. Densities are equal."""
        if self.n != 3:
            raise ValueError(f"Only rotations in SO(3) have quaternions, but n = {self.n}.")
        quadratic = quaternion_form(self._distinct)
        quadratic = quadratic.roll((1, 1), (-2, -1)) if scalar_first else quadratic
        return Bingham(quadratic, validate_args=self._validate_args).expand(self.batch_shape)

    @property
    @full_precision
    def mode(self) -> Tensor:
        """The rotation nearest to F, shape (..., n, n)."""
        left, values, right = decompose(self._distinct, special=True)
        # The spin is zero in value, and gives the mode a derivative at tied singular values.
        core = left.mT @ (self._distinct - self._distinct.detach()) @ right
        sums = values.unsqueeze(-1) + values.unsqueeze(-2)
        spin = (core - core.mT) / sums.where(sums > 0, 1.0)
        return ((left + left @ spin) @ right.mT).expand(self.shape())

    def _of_singular_values(self, values: Tensor) -> Tensor:
        return log_fisher_normalizer(values, method=self.normalizer)

    def _draw(self, parameter: Tensor, count: int) -> Tensor:
        if self.n == 1:
            return parameter.new_ones(count, *parameter.shape)
        if self.n == 2:
            return draw_plane_rotations(parameter, count)
        left, values, right = decompose(parameter, special=True)
        draws = draw_langevin(
            left, values, count, special=True, sampler=self.sampler, num_sweeps=self.num_sweeps
        )
        return torch.einsum("crnk,rpk->crnp", draws, right)
