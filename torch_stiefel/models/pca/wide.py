"""PPCA's posterior for wide rows with strong components, in coordinates that HMC crosses easily.

The data fix the components' span far more tightly than the axes within it. In a map of the whole
frame, turning those axes or moving the mean along them drags every feature's coordinates along. So
here the span and the rotation within it are separate sites, and the mean is integrated out.
"""

from dataclasses import replace

import pyro
import torch
from torch import Tensor
from torch.distributions import constraints
from torch.nn.functional import pad

from torch_stiefel._utils.random import seeded
from torch_stiefel.distributions import StiefelUniform
from torch_stiefel.geometry.frames import identity_like
from torch_stiefel.infer.density.symmetry.group import Symmetry, column_symmetry
from torch_stiefel.infer.density.tuned import TunedModel, Values
from torch_stiefel.infer.options import kept_sites
from torch_stiefel.infer.results.posterior import Posterior
from torch_stiefel.models.pca.priors import Prior
from torch_stiefel.models.pca.rows import Rows
from torch_stiefel.models.pca.spectrum import fits_one_chart, tilt_variances, turn_variances
from torch_stiefel.models.pca.spiked import Covariance
from torch_stiefel.models.plan import Plan

_MOST_TILT, _MOST_TURN = 0.1, 0.05
_MOST_STEPS = 16  # Longer trajectories only chase the columns' signs and order, which are undone.
_LEAST_SPARE_FEATURES = 20  # With fewer, a weak column could come near the others' span.


def as_span_and_rotation(plan: Plan) -> Plan:
    """From PPCA's plan in the eigenbasis. It stays as it is if no component is strong."""
    model, (rows,) = plan.model, plan.args
    if not (strong := _count_strong(rows, model.rank)):
        return plan
    like, rows = rows.like, replace(rows, like=rows.like.double())
    offset = model._offset(rows)
    priors = {"variances": model._variance_prior(rows), "noise_variance": model._noise_prior(rows)}
    sites = ["frame", *priors, *("mean_offset", "mean") * model.center]
    wanted = kept_sites(plan.options.get("keep"), sites)
    has_mean = any(name.startswith("mean") for name in wanted)

    def draw_mean(posterior: Posterior) -> None:
        draws, chains = posterior.pooled(), posterior.num_chains
        if has_mean:
            with seeded(posterior.info["seed"]):
                draws["mean_offset"] = offset.redrawn(draws["frame"][..., 0], Covariance.of(draws))
            draws["mean"] = offset.unit * draws["mean_offset"]
        posterior.samples = {x: draws[x].to(like).unflatten(0, (chains, -1)) for x in wanted}

    mean_variance = offset.variance if model.center else 0
    wide = SpanAndRotation(rows, strong, priors, mean_variance)
    plan = replace(plan, model=wide, args=()).restored_by(draw_mean)
    return plan.with_defaults(max_steps=_MOST_STEPS).with_options(
        init=wide.start | {name: plan.options["init"][name] for name in priors},
        anchor=fits_one_chart(turn_variances(rows, rows.variances[:strong])),
        keep=sites[:3] if has_mean else wanted,
    )


def _count_strong(rows: Rows, rank: int) -> int:
    """How many leading columns have a span that stays near its mode, for uncorrelated rows."""
    leading, noise = rows.variances[: rank + 1], rows.variances[rank:].mean()
    tilts = tilt_variances(rows, leading[:rank] - noise, noise)
    turns = turn_variances(rows, leading)
    turns[-1] *= noise / leading[rank]  # To the model, the next eigenvalue is noise.
    fitting = ((tilts < _MOST_TILT) & (turns < _MOST_TURN)).nonzero()
    is_roomy = rows.features >= rank + _LEAST_SPARE_FEATURES
    return int(fitting[-1]) + 1 if is_roomy and len(fitting) else 0


class SpanAndRotation(TunedModel):
    """The posterior of the frame and the scales under a uniform frame, for uncorrelated rows.

    The first `strong` columns are a basis of the span at the site "slope", in standard errors,
    times the site "rotation". Any others come from the normal vectors at "weak", by Gram–Schmidt.

    Args:
        rows: The rows in their eigenbasis, in float64.
        strong: From `_count_strong`.
        priors: Of "variances" and "noise_variance".
        mean_variance: Of the mean's prior about the column means: 0 for no mean, or infinite.
    """

    def __init__(
        self, rows: Rows, strong: int, priors: dict[str, Prior], mean_variance: float
    ) -> None:
        self.rows, self.strong, self.priors = rows, strong, priors
        self.mean_variance = mean_variance
        self.rank, spectrum = len(priors["variances"].like), rows.variances
        gaps = spectrum[:strong, None] - spectrum[strong:]
        self.unit = (spectrum[self.rank :].mean() / gaps / rows.count).sqrt()
        axes = identity_like(spectrum, rows.features, self.rank).mT.contiguous()
        self.axes, self.start = axes[:strong], {"slope": torch.zeros_like(self.unit)}
        if strong > 1:
            self.start["rotation"] = axes[:strong, :strong]
        if strong < self.rank:
            self.start["weak"] = torch.zeros_like(axes[strong:])
        self.weak_origin = axes[strong:] * rows.features**0.5  # So that zero is a regular point.

    def __call__(self) -> None:
        values = {name: pyro.sample(name, prior) for name, prior in self.priors.items()}
        for name, like in self.start.items():
            prior = Prior(None, like, constraints.real)
            if name == "rotation":
                prior = StiefelUniform(
                    *like.shape, special=True, dtype=like.dtype, device=like.device
                )
            values[name] = pyro.sample(name, prior)
        spanning, mixing, density = self._factors_and_density(values)
        pyro.deterministic("frame", (mixing @ spanning).mT, event_dim=2)
        pyro.factor("data", density)

    def _factors_and_density(self, values: Values) -> tuple[Tensor, Tensor, Tensor]:
        """M and T with Qᵀ = T M, and the log density without `priors` and constants."""
        strong, spectrum, count = self.strong, self.rows.variances, self.rows.count
        spanning, density = self.axes + pad(values["slope"] * self.unit, (strong, 0)), 0.0
        if "weak" in values:
            weak = values["weak"] + self.weak_origin
            spanning, density = torch.cat([spanning, weak], -2), -weak.square().sum((-2, -1)) / 2
        root = torch.linalg.cholesky_ex(spanning @ spanning.mT)[0]
        mixing = torch.linalg.inv_ex(root)[0]
        # The slope Z of a uniform span has the density det(I + Z Zᵀ)^(−features / 2).
        density = density - len(spectrum) * root.diagonal(0, -2, -1)[..., :strong].log().sum(-1)
        if "rotation" in values:
            turned = values["rotation"] @ mixing[..., :strong, :]
            mixing = torch.cat([turned, mixing[..., strong:, :]], -2)
        along = (mixing @ (spanning * spectrum @ spanning.mT) * mixing).sum(-1)
        noise = values["noise_variance"]
        total = values["variances"] + noise.unsqueeze(-1)
        distance = (along / total).sum(-1) + (spectrum.sum() - along.sum(-1)) / noise

        def log_det(variance: Tensor) -> Tensor:  # Of all rows, along an axis of this variance.
            if self.mean_variance == torch.inf:
                return (count - 1) * variance.log()
            return (count - 1) * variance.log() + (variance + count * self.mean_variance).log()

        spread = log_det(total).sum(-1) + (self.rows.features - self.rank) * log_det(noise)
        return spanning, mixing, density - (count * distance + spread) / 2

    def _symmetry(self) -> Symmetry:
        return column_symmetry(self.rank, ["frame"], ["variances"])
