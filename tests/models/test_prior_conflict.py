"""The warning that a prior has overruled the data."""

import warnings

import pyro.distributions as dist
import pytest
import torch

from torch_stiefel import PriorWarning
from torch_stiefel.infer import Posterior
from torch_stiefel.models import Eigenmodel
from torch_stiefel.models.prior_conflict import (
    WatchedPrior,
    first_order_influences,
    warn_of_conflicts,
)


def test_draws_in_two_modes_are_no_conflict():
    def check(draws):
        watched = {"x": WatchedPrior(dist.Normal(0.0, 1.0), "")}
        posterior = Posterior({"x": draws[None]})
        warn_of_conflicts(posterior, first_order_influences(posterior, watched))

    draws = 4 + 0.7 * torch.randn(1000)  # The data alone say 8 ± 1.
    with pytest.warns(PriorWarning, match="down by about 3"):
        check(draws)
    with warnings.catch_warnings(action="error"):
        check(draws.where(torch.arange(1000) % 4 > 0, -draws))


def test_a_network_that_needs_large_eigenvalues_is_told_of_the_weak_prior():
    cliques = torch.block_diag(torch.ones(15, 15), torch.ones(15, 15))
    model = Eigenmodel(1, eigenvalue_prior=dist.Normal(0.0, 2.0))
    with pytest.warns(PriorWarning, match='eigenvalue_prior="weak"'):
        model.fit(cliques, method="map", progress=False)
