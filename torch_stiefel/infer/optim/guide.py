"""`AutoStiefelNormal`, a guide for Pyro's `SVI` that lives on the manifold."""

import math
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from operator import attrgetter
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions.constraints import softplus_positive
from pyro.distributions.score_parts import ScoreParts
from pyro.infer.autoguide.initialization import InitMessenger, init_to_feasible
from pyro.nn import PyroModule, PyroParam
from torch import Tensor
from torch.distributions import Transform, biject_to

from torch_stiefel._upstream.autoguide import PrototypedGuide, deep_setattr
from torch_stiefel._utils.checks import check_count, check_positive
from torch_stiefel._utils.modes import isolated
from torch_stiefel.constraints import frame_support, is_disconnected
from torch_stiefel.geometry import cayley
from torch_stiefel.geometry.frames import identity_like, log_abs_det
from torch_stiefel.geometry.householder import Anchor
from torch_stiefel.infer.optim.centre import steady_signs, warn_of_one_component
from torch_stiefel.infer.optim.guide_sites import GuideSite, maximise_frames
from torch_stiefel.transforms import CayleyTransform


class AutoStiefelNormal(PrototypedGuide):
    """A Gaussian guide for a whole model, with each Stiefel site in a Cayley chart at its own mean.

    The chart moves with the mean, so the fit is equally good wherever the mode is. Other sites get
    a Gaussian in their unconstrained coordinates, as in `AutoNormal`. Densities of frames are
    against the uniform probability measure, so the ELBO is a lower bound on the log evidence. A
    site on O(n) keeps the determinant that it starts with.

    Args:
        model: A Pyro model whose latent sites are continuous.
        rank: 0 for mean-field. Otherwise the covariance has a part of this rank that couples all
            the sites, except those in a subsampled plate.
        init_loc_fn: One of Pyro's `init_to_*` strategies. By default other sites start at the
            origin of their coordinates, and frames at a mode given those, found from a prior draw.
        init_scale: The first standard deviation of every coordinate; for an n × p frame, in units
            of 1/√n, the size of its entries.
        create_plates: As in Pyro's own guides, a function of the model's arguments that gives its
            subsampled plates.
    """

    # The model, if its frames are to start at a mode. Pickles hold this name, and the tuple keeps
    # it from being a submodule.
    _model_to_maximise: tuple[Callable[..., object], ...] = ()

    def __init__(
        self,
        model: Callable[..., object],
        *,
        rank: int = 0,
        init_loc_fn: Callable[..., Any] | None = None,
        init_scale: float = 0.1,
        create_plates: Callable[..., Any] | None = None,
    ) -> None:
        check_count("rank", rank, minimum=0)
        check_positive("init_scale", init_scale)
        start = InitMessenger(init_loc_fn or _default_start)
        super().__init__(start(model), create_plates=create_plates)
        self.rank, self._init_scale = int(rank), float(init_scale)
        self._model_to_maximise = () if init_loc_fn else (model,)
        self._sites: dict[str, GuideSite] = {}
        self._waiting_state: tuple[dict[str, Any], bool] | None = None

    @isolated
    def forward(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Draw every latent site. It takes the model's arguments."""
        self._latent_sites(*args, **kwargs)
        plates = self._plates(*args, **kwargs)
        coupled = [name for name, site in self._sites.items() if self.rank and not site.is_local]
        shared = self._draw_shared(coupled[0]) if coupled else None
        values, projections, grams = {}, [], []
        for name, site in self._sites.items():
            site.rein_in(self._parameter("scales", f"{name}_unconstrained").data)
            with ExitStack() as stack:
                for plate in site.plates:
                    stack.enter_context(plates[plate])
                loc, scale = self._parameter("locs", name), self._parameter("scales", name)
                if site.frames:
                    transform, centre = self._chart(site, loc)
                else:
                    transform, centre = biject_to(site.support), loc
                mean = centre
                if shared is not None and name in coupled:
                    site.require_whole(scale)
                    factor = self._parameter("factors", name)
                    scale = scale * (1 + factor.square().sum(-1)).rsqrt()  # Keeps the marginals.
                    mean = centre + scale * site.times(factor, shared)
                distribution = _PathwiseNormal(dist.Normal(mean, scale), site.coordinate_dim)
                x = pyro.sample(f"{name}_unconstrained", distribution, infer={"is_auxiliary": True})
                values[name] = pyro.sample(name, _image(site, transform, x))
            if shared is not None and name in coupled:
                factor = factor.reshape(-1, self.rank).to(shared.dtype)
                white = ((x - centre) / scale).reshape(*shared.shape[:-1], len(factor))
                projections.append(white.to(shared.dtype) @ factor)
                grams.append(factor.mT @ factor)
        if shared is not None:
            # q(x) = q(z) q(x | z) / q(z | x), so with this the sites' densities add up to q(x).
            density = _log_conditional(shared, sum(projections), sum(grams))
            correction = dist.Delta(shared, -density, event_dim=1)
            pyro.sample(f"{type(self).__name__}_marginal", correction, infer={"is_auxiliary": True})
        return values

    @isolated
    @torch.no_grad()
    def median(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Each site's value at the Gaussian's mean; for a Stiefel site, the centre of its chart."""
        self._latent_sites(*args, **kwargs)
        return {
            name: site.value_at(self._parameter("locs", name)).detach().clone()
            for name, site in self._sites.items()
        }

    def load_state_dict(
        self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False
    ) -> Any:
        """Take up a saved fit. A guide that has not yet run does so when it is first called."""
        if self._sites:
            return super().load_state_dict(state_dict, strict, assign)
        self._waiting_state = {name: x.clone() for name, x in state_dict.items()}, strict
        return None

    def _build(self, sites: dict[str, Any], /, *args: Any, **kwargs: Any) -> None:
        is_held = False
        if self._model_to_maximise and not self._waiting_state:
            is_held = maximise_frames(partial(self._model_to_maximise[0], *args, **kwargs), sites)
        self.locs, self.scales, self.factors, self.signs = (PyroModule() for _ in range(4))
        for name, node in sites.items():
            site, loc = GuideSite.of(node)
            self._sites[name] = site
            if site.frames and is_held:  # It has not far to go, and shorter steps jitter less.
                loc = 2 * loc
            warn_of_one_component(name, site.frames)
            unit = 1 / math.sqrt(site.frames.n) if site.frames else 1.0
            scale = loc.new_full(site.coordinate_shape, unit * self._init_scale)
            deep_setattr(self.locs, name, PyroParam(loc, event_dim=site.loc_dim))
            deep_setattr(
                self.scales, name, PyroParam(scale, softplus_positive, site.coordinate_dim)
            )
            if self.rank and not site.is_local:
                # In units of the scale, and not zero, where it would have no gradient.
                factor = scale.new_empty(*scale.shape, self.rank).normal_(0, 0.1 / self.rank**0.5)
                deep_setattr(self.factors, name, PyroParam(factor))
            if site.frames:
                # A parameter, though never trained, so that Pyro's store saves it with the rest.
                signs = Anchor.at(site.value_at(loc)).signs
                deep_setattr(self.signs, name, torch.nn.Parameter(signs))
        if self._waiting_state:
            (state, strict), self._waiting_state = self._waiting_state, None
            self.load_state_dict(state, strict)

    def _parameter(self, kind: str, name: str) -> Tensor:
        """Inside a subsampled plate, Pyro gives only the subsample's part."""
        return attrgetter(name)(getattr(self, kind))

    def _draw_shared(self, name: str) -> Tensor:
        zeros = self._parameter("factors", name).new_zeros(self.rank)
        distribution = dist.Normal(zeros, 1.0).to_event(1)
        return pyro.sample(
            f"{type(self).__name__}_shared", distribution, infer={"is_auxiliary": True}
        )

    def _chart(self, site: GuideSite, loc: Tensor) -> tuple[CayleyTransform, Tensor]:
        """The chart at the mean, and the mean's coordinates in it: zero, but with a gradient.

        So the mean feels a shift of the Gaussian within its chart. A turn of the whole chart does
        nothing to a column that has spread over its sphere, and would never bring it back.
        """
        mean, kept = site.value_at(loc), self._parameter("signs", site.name).data
        base = mean.detach()
        n, p = base.shape[-2:]
        rows = torch.arange(kept.numel() // p, device=kept.device).reshape(kept.shape[:-2])
        rows, kept = pyro.subsample(rows, event_dim=site.event_dim - 2).flatten(), kept.view(-1, p)
        signs = steady_signs(base, kept[rows].reshape(*base.shape[:-2], p, 1).sign())
        kept[rows] = signs.reshape(-1, p)
        anchor = Anchor.with_signs(base, signs)
        top, bottom = (anchor.undo(mean - base) / 2).split([p, n - p], -2)
        return CayleyTransform(n, p, anchor), cayley.pack(top, bottom)


class _PathwiseNormal(dist.Independent):
    """A Gaussian whose entropy is differentiated only along its draws (Roeder et al., 2017).

    The gradient's noise then fades as the fit nears the posterior, and with it the jitter that a
    constant learning rate leaves.
    """

    def score_parts(self, x: Tensor) -> ScoreParts:
        fixed = dist.Normal(self.mean.detach(), self.stddev.detach(), validate_args=False)
        density = fixed.to_event(self.event_dim).log_prob(x)
        return ScoreParts(density, 0, density)  # type: ignore[arg-type]


def _default_start(node: Any) -> Tensor:
    return node["fn"].sample() if frame_support(node["fn"].support) else init_to_feasible(node)


def _image(site: GuideSite, transform: Transform, x: Tensor) -> dist.Delta:
    """The point mass at `transform(x)`, whose density completes the change of variables."""
    value = transform(x)
    jacobian = transform.log_abs_det_jacobian(x, value)
    if site.frames and is_disconnected(site.frames):
        jacobian = jacobian - math.log(2)  # The chart's is normalised over its own half.
    batch_shape = value.shape[: value.dim() - site.event_dim]
    jacobian = jacobian.reshape(*batch_shape, -1).sum(-1)
    return dist.Delta(value, -jacobian, site.event_dim)


def _log_conditional(shared: Tensor, projection: Any, gram: Any) -> Tensor:
    """log q(z | x) for x = Uz + ε with z and ε standard normal, from Uᵀx and UᵀU."""
    precision = identity_like(gram, len(gram)) + gram
    residual = shared - projection @ torch.linalg.inv_ex(precision)[0]
    squares = (residual @ precision * residual).sum(-1)
    return (log_abs_det(precision) - squares - len(gram) * math.log(2 * math.pi)) / 2
