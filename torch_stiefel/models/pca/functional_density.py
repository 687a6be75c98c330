"""The log joint density of `FunctionalPCA` on complete data, with its likelihood's gradient."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_stiefel.geometry.polar_factor import polar
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.models.pca.curves import Curves
from torch_stiefel.models.pca.spiked import LOG_TWO_PI


class FunctionalDensity:
    """A `JointDensity` that never forms the residuals.

    The noise's precision is tridiagonal. So the data enter through their sums of squares and of
    neighbours' products at each point, and through one product with each frame.
    """

    def __init__(self, curves: Curves) -> None:
        self.priors, self.waves, self.lags = curves.priors, curves.waves, curves.places.diff()
        self.is_uneven, self.seeks_mode = bool((self.lags != 1).any()), curves.seeks_mode
        self.data = data = curves.rows.values - curves.rows.centre
        self.squares, self.products = data.square().sum(0), (data[:, 1:] * data[:, :-1]).sum(0)

    def __call__(self, values: Values, with_density: bool) -> tuple[Tensor | None, Values]:
        if self.waves is None:
            density, gradients = self._likelihood(values["frame"], values, with_density)
        else:
            names = "length_scale", "frame_weights"
            length_scale, weights = (values[name].detach().requires_grad_() for name in names)
            with torch.enable_grad():
                weight_prior, curves_of = self.waves.weights(length_scale, weights.shape[-1])
                frame, share = polar(matrix := curves_of(weights)), weight_prior.log_prob(weights)
                share = share + self.waves.hold(matrix) if self.seeks_mode else share
            density, gradients = self._likelihood(frame.detach(), values, with_density)
            cotangents = gradients.pop("frame"), torch.ones_like(share)
            products = torch.autograd.grad((frame, share), (length_scale, weights), cotangents)
            density = density + share.detach()
            gradients |= zip(names, products, strict=True)
        for name, prior in self.priors.items():
            term, gradient = prior.terms(values[name], with_density)
            density, gradients[name] = density + term, gradients[name] + gradient
        return torch.as_tensor(density) if with_density else None, gradients

    def _likelihood(
        self, frame: Tensor, values: Values, with_density: bool
    ) -> tuple[Tensor | float, Values]:
        rows, points = self.data.shape
        # With each column of a frame as a row, the thin products are several times faster.
        right, left = (one.mT.contiguous().double() for one in (frame, values["left_frame"]))
        sizes = values["singular_values"].double().unsqueeze(-1)
        noise = values["noise_variance"].double().unsqueeze(-1)
        phi = values.get("autocorrelation", 0 * noise[:, 0]).double()[:, None]
        lagged = phi ** (self.lags - 1) if self.is_uneven else torch.ones_like(self.lags)
        carry, scaled = phi * lagged, left * sizes
        fresh = 1 - carry.square()
        # Float32 frames are not orthonormal enough to take UᵀU as the identity.
        seen = _times(scaled, self.data)
        error = torch.baddbmm(seen, scaled @ scaled.mT, right, alpha=-1)
        both = seen + error
        squares = self.squares - (right * both).sum(-2)
        crossed = right[..., 1:] * both[..., :-1] + right[..., :-1] * both[..., 1:]
        products = self.products - crossed.sum(-2) / 2
        unforeseen = products - carry * squares[:, :-1]
        shocks = (squares[:, 1:] - carry * (products + unforeseen)) / fresh
        distance = (squares[:, :1] + shocks.sum(-1, True)) / noise
        grad_carry = ((unforeseen - carry * shocks) / noise + rows * carry) / fresh
        weighted = _times_precision(torch.cat([right, error], -2), carry[:, None], fresh[:, None])
        white_right, grad_right = weighted.div_(noise[:, None]).chunk(2, -2)
        grad_scaled = _times(white_right, self.data.mT) - white_right @ right.mT @ scaled
        gradients = {
            "frame": grad_right.mT,
            "left_frame": (grad_scaled * sizes).mT,
            "singular_values": (grad_scaled * left).sum(-1),
            "noise_variance": ((distance - rows * points) / (2 * noise))[:, 0],
            "autocorrelation": (grad_carry * lagged) @ self.lags,
        }
        gradients = {name: gradient.to(frame.dtype) for name, gradient in gradients.items()}
        if not with_density:
            return 0.0, gradients
        log_det = points * (noise.log() + LOG_TWO_PI) + fresh.log().sum(-1, True)
        return -0.5 * (distance + rows * log_det)[:, 0], gradients


def _times_precision(curves: Tensor, carry: Tensor, fresh: Tensor) -> Tensor:
    """Times the inverse of the correlation matrix in which neighbours have `carry`."""
    shocks = torch.addcmul(curves[..., 1:], carry, curves[..., :-1], value=-1).div_(fresh)
    return torch.cat([curves[..., :1], shocks], -1).sub_(pad(carry * shocks, (0, 1)))


def _times(rows: Tensor, matrix: Tensor) -> Tensor:
    """(chains, k, a) times (a, b), as one product for all chains."""
    return (rows.flatten(0, 1) @ matrix).unflatten(0, rows.shape[:2])
