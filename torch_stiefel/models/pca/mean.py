"""The mean of the rows, as its offset from the column means in standard errors."""

import math

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import AffineTransform, Distribution, TransformedDistribution, constraints

from torch_stiefel.geometry.frames import identity_like
from torch_stiefel.models.pca.priors import Prior, PriorChoice
from torch_stiefel.models.pca.rows import Rows
from torch_stiefel.models.pca.spiked import Covariance

_PRIOR_STDS = 10
_FLAT = 1e30


def recorded_mean(exact: Tensor, dtype: torch.dtype) -> Tensor:
    """Record the site "mean" in the data's dtype, but go on with its float64 value."""
    rounded = exact.to(dtype)
    given = pyro.deterministic("mean", rounded, event_dim=1)
    return exact if given is rounded else given  # A handler may have set it.


class MeanOffset:
    """The latent site "mean_offset", whose units spare every engine the data's scale."""

    def __init__(self, rows: Rows, choice: PriorChoice, by_column: bool) -> None:
        self.rows, self.choice = rows, choice
        like = rows.like
        if by_column:
            self.unit = (rows.variances / rows.count).sqrt().to(like.dtype)
        else:
            self.unit = like.new_full((), math.sqrt(rows.total_variance / len(like) / rows.count))
        self.prior = self._prior(math.sqrt(rows.count * (1 if by_column else rows.features)))

    @property
    def variance(self) -> float:
        """Of the default or the flat prior, in the data's units, for isotropic noise."""
        return _PRIOR_STDS**2 * self.rows.total_variance if self.choice is None else math.inf

    def sample(self) -> Tensor:
        """Sample the offset in a Pyro model, and give the mean."""
        shift = self.unit * pyro.sample("mean_offset", self.prior)
        return recorded_mean(self.rows.centre + shift, shift.dtype)

    def redrawn(self, offsets: Tensor, covariance: Covariance) -> Tensor:
        """Offsets (draws, features) with the spread that each draw's covariance gives them.

        For complete rows and a normal prior they are exact conditional draws. Otherwise they are
        centred on the mean of `offsets`, with the prior taken as normal and the scores as known.
        """
        rows, base, unit = self.rows, self.prior.base, self.unit.double()
        factor = covariance.loadings / unit.unsqueeze(-1) / math.sqrt(rows.count)
        own = covariance.noise / unit.square() / rows.observed
        scores, errors, from_prior = (
            torch.randn_like(one, dtype=torch.float64) for one in (factor[:, :1], offsets, offsets)
        )
        draws = (factor * scores).sum(-1) + own.sqrt() * errors
        is_exact = rows.is_complete and (base is None or type(base) is dist.Normal)
        if base is not None:  # Matheron's rule, with Woodbury's identity.
            variance = self._prior_variance(base)
            gap = (base.mean if is_exact else 0) + variance.sqrt() * from_prior - draws
            gap, total = gap.unsqueeze(-1), (own + variance).unsqueeze(-1)
            weighted = factor / total
            capacitance = factor.mT @ weighted + identity_like(factor, factor.shape[-1])
            along = torch.linalg.inv_ex(capacitance)[0] @ (weighted.mT @ gap)
            across = (gap - factor @ along) / total
            draws = draws + (factor @ along)[..., 0] + own * across[..., 0]
        return (draws if is_exact else draws + offsets.mean(0)).to(offsets.dtype)

    def _prior(self, default_scale: float) -> Prior:
        like, choice, unit = self.rows.like, self.choice, self.unit
        if not isinstance(choice, Distribution):
            scale = like.new_full((), _PRIOR_STDS * default_scale)
            default = dist.Normal(0 * scale, scale, validate_args=False)
            return Prior.chosen("mean_prior", choice, default, like, constraints.real)
        base, centre = Prior.chosen("mean_prior", choice, choice, like).base, self.rows.centre
        assert base is not None
        if type(base) is dist.Normal:
            loc, scale = (base.loc.to(centre) - centre).to(like) / unit, base.scale.to(like) / unit
            return Prior(dist.Normal(loc, scale, validate_args=False), like)
        base = base if base.event_shape else base.expand(like.shape)
        to_offset = AffineTransform((-centre / unit).to(like), 1 / unit)
        return Prior(TransformedDistribution(base, to_offset), like)

    def _prior_variance(self, base: Distribution) -> Tensor:
        if not isinstance(base, TransformedDistribution):
            return base.variance.double()
        try:
            variance = base.base_dist.variance.double() / self.unit.double().square()
        except NotImplementedError:
            variance = self.rows.centre.new_full((), _FLAT)
        return variance.nan_to_num(_FLAT, _FLAT)
