import pyro.distributions as dist
import pytest
import torch

from torch_stiefel.infer.density.prior_gradients import prior_terms

FIRST, SECOND = torch.tensor([0.7, 1.9], dtype=torch.float64)


@pytest.mark.parametrize(
    "prior",
    [
        *(
            family(FIRST, SECOND)
            for family in (dist.Normal, dist.LogNormal, dist.InverseGamma, dist.Gamma)
        ),
        *(family(SECOND) for family in (dist.HalfNormal, dist.HalfCauchy, dist.Exponential)),
    ],
    ids=lambda prior: type(prior).__name__,
)
def test_against_autograd(prior):
    value = torch.rand(4, 3, dtype=torch.float64).requires_grad_()
    density = prior.log_prob(value).sum(-1)
    found = prior_terms(prior.expand([3]).to_event(1), value.detach(), True)
    torch.testing.assert_close(found, (density, *torch.autograd.grad(density.sum(), value)))
