"""Hoff's (2009) Gibbs sampler for the probit eigenmodel, on latent normal scores.

Given scores Z = c + βᵀx + QΛQᵀ + noise, with a diagonal of variance 2 added to make the noise
invariant under rotations, Q is matrix Bingham and all else is normal.
"""

from collections.abc import Mapping
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from tqdm.auto import trange

from torch_stiefel._checks import check_count
from torch_stiefel._random import seeded
from torch_stiefel.distributions import MatrixBingham
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.results.memory import check_draws_fit
from torch_stiefel.models.eigenmodel.network import Network

_MAX_NODES = 2000  # A column's update costs O(n³).
_SMALLEST_TAIL = 1e-300


def gibbs_draws(
    network: Network,
    link: str,
    priors: Mapping[str, Any],
    *,
    num_warmup: int = 500,
    num_samples: int = 1000,
    num_chains: int = 4,
    seed: int | None = None,
    progress: bool = True,
    init: Values,
) -> Values:
    """Unaligned draws (chains, draws, ...) of each site, all chains starting at `init`."""
    check_count("num_warmup", num_warmup, minimum=0)
    check_count("num_samples", num_samples)
    check_count("num_chains", num_chains)
    if link != "probit":
        raise ValueError('Gibbs needs the probit link. Use method="hmc" for others.')
    if network.n > _MAX_NODES:
        raise ValueError(
            f'Gibbs takes up to {_MAX_NODES} nodes, not {network.n}. Use method="hmc".'
        )
    sweep = _Sweep(network, priors)
    like: dict[str, Any] = {"dtype": network.dtype, "device": network.device}
    shapes = {"frame": init["frame"].shape[-2:]} | {k: law.event_shape for k, law in priors.items()}
    check_draws_fit(
        {
            k: num_chains * num_samples * s.numel() * network.dtype.itemsize
            for k, s in shapes.items()
        },
        network.device,
        "Take fewer draws.",
    )
    state = {
        name: torch.as_tensor(init.get(name, 0.0), **like).double().expand(num_chains, *shape)
        for name, shape in shapes.items()
    }
    draws = {k: torch.empty(num_chains, num_samples, *shape, **like) for k, shape in shapes.items()}
    with seeded(seed), torch.no_grad():
        for iteration in trange(-num_warmup, num_samples, desc="Gibbs", disable=not progress):
            state = sweep(state)
            if iteration >= 0:
                for name, store in draws.items():
                    store[:, iteration] = state[name]
    return draws


class _Sweep:
    def __init__(self, network: Network, priors: Mapping[str, Any]) -> None:
        laws = {name: getattr(prior, "base_dist", prior) for name, prior in priors.items()}
        if not all(type(law) is dist.Normal for law in laws.values()):
            raise ValueError('Gibbs needs Normal priors. Use method="hmc" for others.')
        self.rows, self.columns = torch.tril_indices(
            network.n, network.n, -1, device=network.device
        )
        self.signs = network._signs()[self.rows, self.columns].double()
        self.design = torch.ones_like(self.signs).unsqueeze(-1)
        if network.covariates is not None:
            covariates = network.covariates[self.rows, self.columns].double()
            self.design = torch.cat([self.design, covariates], -1)
        self.eigenvalue_prior = laws.pop("eigenvalues")
        means, scales = (
            torch.cat([getattr(law, part).to(self.design).reshape(-1) for law in laws.values()])
            for part in ("loc", "scale")
        )
        self.prior_pull = means / scales.square()
        precision = self.design.mT @ self.design + torch.diag(scales**-2)
        self.effects_root = torch.linalg.cholesky(torch.linalg.inv(precision))

    def __call__(self, state: Values) -> Values:
        frame, eigenvalues = state["frame"], state["eigenvalues"]
        effects = state["intercept"].unsqueeze(-1)
        if "coefficients" in state:
            effects = torch.cat([effects, state["coefficients"]], -1)
        low_rank = (frame * eigenvalues.unsqueeze(-2)) @ frame.mT
        latent = low_rank[:, self.rows, self.columns]
        scores = self._scores(latent + effects @ self.design.mT)

        pull = ((scores - latent) @ self.design + self.prior_pull) @ self.effects_root
        effects = (pull + torch.randn_like(pull)) @ self.effects_root.mT

        diagonal = low_rank.diagonal(0, -2, -1)
        residual = torch.diag_embed(diagonal + 2**0.5 * torch.randn_like(diagonal))
        scores = scores - effects @ self.design.mT
        residual[:, self.rows, self.columns] = residual[:, self.columns, self.rows] = scores
        mean, scale = self.eigenvalue_prior.loc.to(frame), self.eigenvalue_prior.scale.to(frame)
        precision = 0.5 + scale**-2
        pull = (frame * (residual @ frame)).sum(-2) / 2 + mean / scale.square()
        eigenvalues = pull / precision + torch.randn_like(pull) / precision.sqrt()
        frame = MatrixBingham(residual, eigenvalues / 2, validate_args=False).gibbs_sweep(frame)
        new = {"frame": frame, "eigenvalues": eigenvalues, "intercept": effects[:, 0]}
        return new | {"coefficients": effects[:, 1:]} if "coefficients" in state else new

    def _scores(self, mean: Tensor) -> Tensor:
        """Normal about `mean`, positive for an edge, negative for none, free if unobserved."""
        observed = self.signs != 0
        side = torch.where(observed, self.signs, 1)
        mass = torch.where(observed, torch.erfc(-side * mean / 2**0.5) / 2, 1)
        tail = (torch.rand_like(mean) * mass).clamp(min=_SMALLEST_TAIL)
        return mean - side * torch.special.ndtri(tail)
