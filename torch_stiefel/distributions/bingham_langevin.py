"""The matrix Bingham–von Mises–Fisher distribution of Hoff (2009)."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import constraints

from torch_stiefel._upstream.gradients import tracks_gradient
from torch_stiefel._utils.arrays import takes_arrays
from torch_stiefel._utils.checks import check_choice, check_count, check_real
from torch_stiefel.distributions.base import FrameDistribution
from torch_stiefel.distributions.batching import draw_batch, flatten_batch
from torch_stiefel.distributions.sampling.bingham import draw_frames, gibbs_sweep
from torch_stiefel.distributions.sampling.rejection import MOST_SWEEPS, SAMPLERS, require_drawable
from torch_stiefel.geometry.polar_factor import polar
from torch_stiefel.special.bingham import log_fisher_bingham_normalizer


class BinghamLangevin(FrameDistribution):
    """The distribution on n × p frames with density ∝ exp(tr(diag(b) QᵀAQ) + tr(CᵀQ)).

    **For p > 1 the density is not normalised.** It serves as a fixed prior and as the conditional
    distribution of a Gibbs sampler, but not to learn A, b or C, and `log_prob` raises if a gradient
    could reach them. Nor may it be compared across parameters, as in a mixture. For p = 1, the
    Fisher–Bingham distribution, it is normalised against the uniform probability measure, as are
    `MatrixBingham` (C = 0) and `MatrixLangevin` (A = 0) for every p.

    Args:
        quadratic: A, of shape (..., n, n). Only its symmetric part matters.
        weights: b, of shape (..., p), with entries of any sign.
        linear: C, of shape (..., n, p), or None for zero.
        sampler: `"auto"` draws exactly, by rejection, where that is affordable, and otherwise runs
            a Gibbs chain for each draw and gives an `ApproximationWarning`. `"rejection"` and
            `"gibbs"` choose one. For p = 1 draws are always exact.
        num_sweeps: The length of each Gibbs chain.
        validate_args: Whether to check the parameters, and that values are orthonormal.
    """

    arg_constraints = {
        "quadratic": constraints.independent(constraints.real, 2),
        "weights": constraints.real_vector,
    }
    _batched = {"quadratic": 2, "weights": 1, "linear": 2}

    @takes_arrays
    def __init__(
        self,
        quadratic: Tensor,
        weights: Tensor,
        linear: Tensor | None,
        *,
        sampler: str = "auto",
        num_sweeps: int = 30,
        validate_args: bool | None = None,
    ) -> None:
        self._distinct_shape = _batch_shape(quadratic, weights, linear)
        check_choice("sampler", sampler, SAMPLERS)
        check_count("num_sweeps", num_sweeps, maximum=MOST_SWEEPS)
        self.sampler, self.num_sweeps = sampler, num_sweeps
        # `expand` leaves these alone, so a plate of observations shares one normaliser.
        self._distinct = quadratic, weights, linear
        self.quadratic, self.weights, self.linear = self._distinct
        if linear is not None:
            self.arg_constraints = {
                **self.arg_constraints,
                "linear": self.arg_constraints["quadratic"],
            }
        n, p = quadratic.shape[-1], weights.shape[-1]
        super().__init__(n, p, self._distinct_shape, validate_args=validate_args)

    @property
    def is_normalized(self) -> bool:
        """Whether `log_prob` includes its constant, which it does only for p = 1."""
        return self.p == 1

    def _precise(self) -> tuple[Tensor, Tensor, Tensor | None]:
        quadratic, weights, linear = self._distinct
        symmetric = (quadratic.double() + quadratic.mT) / 2
        return symmetric, weights.double(), None if linear is None else linear.double()

    def _precise_log_normalizer(self) -> Tensor:
        quadratic, weights, linear = self._precise()
        vector = quadratic.new_zeros(self.n) if linear is None else linear.squeeze(-1)
        return log_fisher_bingham_normalizer(weights[..., None] * quadratic, vector)

    def _flat(self, batch_shape: torch.Size) -> tuple[Tensor, Tensor, Tensor | None]:
        quadratic, weights, linear = self._precise()
        require_drawable(weights.abs().amax(-1) * quadratic.abs().amax((-2, -1)), linear)
        return (
            flatten_batch(quadratic, batch_shape, 2),
            flatten_batch(weights, batch_shape, 1),
            None if linear is None else flatten_batch(linear, batch_shape, 2),
        )

    @takes_arrays
    def log_prob(self, value: Tensor) -> Tensor:
        """The log density against the uniform probability measure, if `is_normalized`."""
        if self._validate_args:
            self._validate_sample(value)
        if not self.is_normalized and any(
            x is not None and tracks_gradient(x) for x in self._distinct
        ):
            raise ValueError(
                f"{type(self).__name__} is not normalised for p > 1, so its log_prob cannot be "
                "used to learn its own parameters, and one of them requires a gradient. Detach "
                "the parameters if they are fixed. To learn a distribution, use MatrixBingham, "
                "MatrixLangevin or MatrixAngularGaussian."
            )
        quadratic, weights, linear = self._precise()
        frames = value.double()
        product = torch.einsum("...ij,...jk->...ik", quadratic, frames) * weights.unsqueeze(-2)
        density = (frames * (product if linear is None else product + linear)).sum((-2, -1))
        if self.is_normalized:
            density = density - self._precise_log_normalizer()
        shape = torch.broadcast_shapes(density.shape, self.batch_shape)
        return density.to(torch.promote_types(self.quadratic.dtype, value.dtype)).expand(shape)

    @torch.no_grad()
    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draws of shape sample_shape + batch_shape + (n, p); exact unless a warning says not."""
        return draw_batch(self, self._draw, sample_shape, self._distinct_shape, self.quadratic)

    def _draw(self, count: int) -> Tensor:
        return draw_frames(*self._flat(self._distinct_shape), count, self.sampler, self.num_sweeps)

    @torch.no_grad()
    @takes_arrays
    def gibbs_sweep(self, frames: Tensor) -> Tensor:
        """One step, from frames (..., n, p), of a Markov chain that keeps this distribution.

        Each column is redrawn exactly given the others, at a cost of O(n³), and then each pair is
        turned in its plane, which is what mixes when n = p.
        """
        require_drawable(frames)
        self._validate_sample(frames)
        shape = torch.broadcast_shapes(frames.shape[:-2], self.batch_shape)
        parameters = self._flat(
            self._distinct_shape if self._distinct_shape.numel() == 1 else shape
        )
        swept = gibbs_sweep(flatten_batch(polar(frames.double()), shape, 2), *parameters)
        return swept.view(shape + self.event_shape).to(frames.dtype)

    def __repr__(self) -> str:
        note = "" if self.is_normalized else ", unnormalised"
        return f"{type(self).__name__}({self.n} × {self.p}{note})"


def _batch_shape(quadratic: Tensor, weights: Tensor, linear: Tensor | None) -> torch.Size:
    check_real("quadratic", quadratic)
    check_real("weights", weights)
    if quadratic.dim() < 2 or quadratic.shape[-1] != quadratic.shape[-2]:
        raise ValueError(
            f"quadratic must have shape (..., n, n), but has {tuple(quadratic.shape)}. "
            "Turn eigenvalues into a matrix with torch.diag_embed."
        )
    if weights.dim() == 0:
        raise ValueError("weights must have shape (..., p), one entry for each column.")
    shapes = [quadratic.shape[:-2], weights.shape[:-1]]
    if linear is not None:
        check_real("linear", linear)
        event = (quadratic.shape[-1], weights.shape[-1])
        if linear.shape[-2:] != event:
            raise ValueError(
                f"linear must have shape (..., {event[0]}, {event[1]}) to match quadratic and "
                f"weights, but has {tuple(linear.shape)}."
            )
        shapes.append(linear.shape[:-2])
    return torch.broadcast_shapes(*shapes)
