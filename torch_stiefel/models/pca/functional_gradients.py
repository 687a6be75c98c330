"""The log joint density of `FunctionalPCA` on complete data, and its gradient, by hand."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_stiefel.geometry import polar_factor
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.models.pca.priors import Prior
from torch_stiefel.models.pca.smoothness import Waves
from torch_stiefel.models.pca.sparse_gradients import standard_normal_density
from torch_stiefel.models.pca.spiked import LOG_TWO_PI


class FunctionalDensity:
    """A `FusedDensity`.

    (1 − φ²) times the inverse of the AR(1) correlation matrix is I + φ² E − φ N, where E picks the
    inner points and N adds each point's two neighbours. The data enter through their three forms
    with these matrices, and through one product with each frame.
    """

    def __init__(self, centred: Tensor, priors: dict[str, Prior], waves: Waves | None) -> None:
        self.data, self.priors, self.waves = centred.double(), priors, waves
        self.inner = pad(self.data.new_ones(centred.shape[1] - 2), (1, 1))
        self.forms = (self._three_products(self.data) * self.data).sum((-2, -1)).unsqueeze(-1)

    def _three_products(self, curves: Tensor) -> Tensor:
        padded = pad(curves, (1, 1))
        return torch.stack([curves, self.inner * curves, padded[..., 2:] + padded[..., :-2]])

    def __call__(self, values: Values, with_density: bool) -> tuple[Tensor | None, Values]:
        if self.waves is None:
            density, gradients = self._likelihood(values["frame"], values, with_density)
        else:
            density, gradients = self._smooth(self.waves, values, with_density)
        for name, prior in self.priors.items():
            share, gradient = prior.terms(values[name], with_density)
            density, gradients[name] = density + share, gradients[name] + gradient
        return torch.as_tensor(density) if with_density else None, gradients

    def _smooth(
        self, waves: Waves, values: Values, with_density: bool
    ) -> tuple[Tensor | float, Values]:
        weights, length_scale = values["frame_weights"], values["length_scale"]
        spread, factor = waves.scales(length_scale)
        factors = polar_factor.decompose(_times((factor * weights).mT, waves.basis.mT).mT)
        density, gradients = self._likelihood(factors[0], values, with_density)
        in_matrix = polar_factor.pull_back(gradients.pop("frame"), *factors)
        in_weights = _times(in_matrix.mT, waves.basis).mT * factor
        standard, centred = weights / spread, factor.square()
        in_log_scale = torch.lerp(in_weights * weights, standard.square() - 1, centred)
        gradients["length_scale"] = (in_log_scale * waves.log_scale_slope(length_scale)).sum((1, 2))
        gradients["frame_weights"] = in_weights - standard / spread
        if with_density:
            log_spread = spread.log().sum((1, 2), dtype=torch.float64) * weights.shape[-1]
            density = density + standard_normal_density(standard) - log_spread
        return density, gradients

    def _likelihood(
        self, frame: Tensor, values: Values, with_density: bool
    ) -> tuple[Tensor | float, Values]:
        rows, points = self.data.shape
        # With each column of a frame as a row, the thin products are several times faster.
        right, left = (one.mT.contiguous().double() for one in (frame, values["left_frame"]))
        sizes = values["singular_values"].double().unsqueeze(-1)
        noise = values["noise_variance"].double()
        phi = values["autocorrelation"].double() if "autocorrelation" in values else 0 * noise
        phi_squared, scaled = phi.square(), left * sizes
        fresh = 1 - phi_squared
        # Float32 frames are not orthonormal enough to take UᵀU as the identity.
        seen = _times(scaled, self.data)
        error = torch.baddbmm(seen, scaled @ scaled.mT, right, alpha=-1)
        products = self._three_products(torch.cat([right, error], -2))
        of_right = products[..., : frame.shape[-1], :]
        plain, inner, neighbours = self.forms - (of_right * (seen + error)).sum((-2, -1))
        weight = 1 / (fresh * noise)
        distance = (plain + phi_squared * inner - phi * neighbours) * weight
        mix = torch.stack([weight, weight * phi_squared, -weight * phi])[..., None, None]
        white_right, in_right = (mix * products).sum(0).chunk(2, -2)
        in_scaled = _times(white_right, self.data.mT) - white_right @ right.mT @ scaled
        gradients = {
            "frame": in_right.mT,
            "left_frame": (in_scaled * sizes).mT,
            "singular_values": (in_scaled * left).sum(-1),
            "noise_variance": (distance - rows * points) / (2 * noise),
            "autocorrelation": (rows * (points - 1) - distance) * phi / fresh
            + (neighbours / 2 - phi * inner) * weight,
        }
        gradients = {name: gradient.to(frame.dtype) for name, gradient in gradients.items()}
        if not with_density:
            return 0.0, gradients
        log_det = points * (noise.log() + LOG_TWO_PI) + (points - 1) * fresh.log()
        return -0.5 * (distance + rows * log_det), gradients


def _times(rows: Tensor, matrix: Tensor) -> Tensor:
    """(chains, k, a) times (a, b), as one product for all chains."""
    return (rows.flatten(0, 1) @ matrix).unflatten(0, rows.shape[:2])
