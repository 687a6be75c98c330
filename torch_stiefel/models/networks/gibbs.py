"""Hoff's (2009) Gibbs sampler for the probit eigenmodel, on latent normal scores.

Given scores Z = c + βᵀx + QΛQᵀ + noise, with a diagonal of variance 2 added to make the noise
invariant under rotations, Q is matrix Bingham and all else is normal.
"""

from collections.abc import Callable, Mapping
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor

from torch_stiefel.distributions import MatrixBingham
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.mcmc.run import run_chains
from torch_stiefel.infer.options import ChainOptions
from torch_stiefel.infer.results.posterior import Posterior
from torch_stiefel.models.networks.joint import Joint
from torch_stiefel.models.networks.network import Network
from torch_stiefel.models.networks.outcomes import LINKS, Binary

_MAX_NODES = 2000  # A column's update costs O(n³).
_SMALLEST_TAIL = 1e-300


def check_gibbs_applies(joint: Joint) -> None:
    """Refuse what Hoff's sampler cannot follow."""
    distributions = [getattr(prior, "base_dist", prior) for prior in joint.priors.values()]
    outcome, probit = joint.outcome, LINKS["probit"]
    needs = {
        "a binary outcome and the probit link": type(outcome) is Binary and outcome.link is probit,
        "no effects or covariates of nodes": not any(x.startswith("node") for x in joint.priors),
        "Normal priors": all(type(distribution) is dist.Normal for distribution in distributions),
        f"at most {_MAX_NODES} nodes": joint.network.n <= _MAX_NODES,
        "all pairs at full weight": joint.network._zero_weight == 1,
    }
    for need, is_met in needs.items():
        if not is_met:
            raise ValueError(f'Gibbs needs {need}. Use method="hmc".')


def run_gibbs(
    joint: Joint, init: Values, options: ChainOptions, align: Callable[[Values], Values]
) -> Posterior:
    """All chains start at `init`, and at zero in the sites that it lacks."""
    network, priors = joint.network, joint.priors
    shapes = {"frame": (network.n, joint.rank)} | {
        x: distribution.shape() for x, distribution in priors.items()
    }
    sweep = _Sweep(network, priors)

    def start(chains: int) -> Values:
        first = {x: torch.as_tensor(init.get(x, 0.0), **network._like).double() for x in shapes}
        return {name: first[name].expand(chains, *shape) for name, shape in shapes.items()}

    return run_chains(
        "gibbs",
        options,
        start=start,
        moves=[sweep],
        record=lambda state: {name: state[name].to(network.dtype) for name in shapes},
        data=[sweep.signs, sweep.design, sweep.effects_root, sweep.eigenvalue_prior.scale],
        finish=align,
    )


class _Sweep:
    def __init__(self, network: Network, priors: Mapping[str, Any]) -> None:
        distributions = {name: getattr(prior, "base_dist", prior) for name, prior in priors.items()}
        self.rows, self.columns = torch.tril_indices(
            network.n, network.n, -1, device=network.device
        )
        self.signs = (2 * network._matrix()[self.rows, self.columns].double() - 1).nan_to_num(0)
        self.design = torch.ones_like(self.signs).unsqueeze(-1)
        if network.covariates is not None:
            covariates = network.covariates[self.rows, self.columns].double()
            self.design = torch.cat([self.design, covariates], -1)
        self.eigenvalue_prior = distributions.pop("eigenvalues")
        means, scales = (
            torch.cat(
                [
                    getattr(distribution, part).to(self.design).reshape(-1)
                    for distribution in distributions.values()
                ]
            )
            for part in ("loc", "scale")
        )
        self.prior_shift = means / scales.square()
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

        shift = ((scores - latent) @ self.design + self.prior_shift) @ self.effects_root
        effects = (shift + torch.randn_like(shift)) @ self.effects_root.mT

        diagonal = low_rank.diagonal(0, -2, -1)
        residual = torch.diag_embed(diagonal + 2**0.5 * torch.randn_like(diagonal))
        scores = scores - effects @ self.design.mT
        residual[:, self.rows, self.columns] = residual[:, self.columns, self.rows] = scores
        mean, scale = self.eigenvalue_prior.loc.to(frame), self.eigenvalue_prior.scale.to(frame)
        precision = 0.5 + scale**-2
        shift = (frame * (residual @ frame)).sum(-2) / 2 + mean / scale.square()
        eigenvalues = shift / precision + torch.randn_like(shift) / precision.sqrt()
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
