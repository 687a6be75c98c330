import pickle

import pytest
import torch
from torch.distributions import biject_to, transform_to

from tests.support.montecarlo import assert_mean
from torch_stiefel import constraints
from torch_stiefel.distributions import StiefelUniform


@pytest.mark.parametrize(("n", "p", "special"), [(1, 1, False), (4, 2, False), (3, 3, True)])
def test_moments(n, p, special):
    distribution = StiefelUniform(n, p, special=special, dtype=torch.float64)
    draws = distribution.sample((20000,))
    assert distribution.support.check(draws).all()
    assert_mean(draws, distribution.mean)
    assert_mean(draws**2, distribution.variance)
    assert_mean(draws**4, 3 / (n * (n + 2)))


def test_both_components_of_the_orthogonal_group_are_drawn_equally():
    assert_mean(StiefelUniform(3, 3).sample((20000,)).det(), 0.0)


def test_expand_pickle_and_broadcasting():
    distribution = pickle.loads(
        pickle.dumps(StiefelUniform(4, 2, dtype=torch.float64).expand((3,)))
    )
    draws = distribution.sample((5,))
    assert (draws.shape, draws.dtype) == ((5, 3, 4, 2), torch.float64)
    assert torch.equal(distribution.log_prob(draws[:, :1]), torch.zeros(5, 3, dtype=torch.float64))


def test_validation_says_what_is_wrong():
    with pytest.raises(ValueError, match="residual.*geometry.polar"):
        StiefelUniform(3, 2).log_prob(1.01 * torch.eye(3, 2))
    with pytest.raises(ValueError, match="determinant −1"):
        StiefelUniform(3, 3, special=True).log_prob(-torch.eye(3))
    with pytest.raises(ValueError, match="transpose"):
        StiefelUniform(3, 2).log_prob(torch.eye(2, 3))
    with pytest.raises(ValueError, match="square"):
        StiefelUniform(3, 2, special=True)


@pytest.mark.parametrize("registry", [biject_to, transform_to])
@pytest.mark.parametrize("support", [constraints.stiefel(5, 2), constraints.special_orthogonal(3)])
def test_registered_maps_land_in_the_support(registry, support):
    transform = registry(pickle.loads(pickle.dumps(support)))
    assert support.check(transform(10 * torch.randn(50, support.n, support.p))).all()
