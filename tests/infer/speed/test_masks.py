"""Assignment through a boolean mask that depends on a latent site."""

import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.support.targets import DOUBLE
from torch_stiefel._upstream.masks import DenseMaskedWrites
from torch_stiefel.infer.density.model_density import ModelDensity
from torch_stiefel.infer.speed.program import record
from torch_stiefel.infer.speed.routes import fastest_route

ALL = slice(None)
# For x of shape (2, 3, 4): the index and the value.
WRITES = {
    "number": lambda x: (x > 0, -torch.inf),
    "scalar": lambda x: (x > 0, x.sum()),
    "float32 scalar": lambda x: (x > 0, x.sum().float()),
    "rows": lambda x: (x[..., 0] > 0, x[0, 0].sin()),
    "one row": lambda x: (x[..., 0] > 0, x[0, :1].sin()),
    "middle": lambda x: ((ALL, x[0, :, 0] > 0), x[:, :1].cos()),
    "two at the end": lambda x: ((ALL, x[0] > 0), x[:, 0, :1].cos()),
    "ellipsis": lambda x: ((..., x[0, :, 0] > 0, slice(1, 3)), x[0, 0, :2].cos()),
    "integers": lambda x: ((1, x[0, :, 0] > 0, 2), 0.5),
    "before an ellipsis": lambda x: ((x[:, 0, 0] > 0, ..., 1), x[0, :, 0].cos()),
    "no dimensions": lambda x: (x.sum() > 0, x[0].cos()),
}


@pytest.mark.parametrize("name", WRITES)
def test_it_batches_with_torchs_own_values_and_gradients(name):
    def written(x):
        (index, value), y = WRITES[name](x), x * 2
        y[index] = value
        return y

    x = torch.randn(6, 2, 3, 4, **DOUBLE, requires_grad=True)
    with torch.enable_grad():
        expected = torch.stack([written(one) for one in x])
        with DenseMaskedWrites():
            found = torch.func.vmap(written)(x)
        gradients = (torch.autograd.grad(y.sigmoid().sum(), x) for y in (found, expected))
        torch.testing.assert_close(found, expected)
        torch.testing.assert_close(*gradients, rtol=1e-6, atol=1e-6)


def test_other_assignments_and_mistakes_are_left_to_torch():
    x, mask = torch.zeros(3), torch.tensor([True, False, True])
    with DenseMaskedWrites():
        x[mask] = torch.tensor([1.0, 2.0])
        with pytest.raises(IndexError):
            x[mask[:1]] = 5.0
    assert x.tolist() == [1, 0, 2]


@pytest.mark.filterwarnings("error")
def test_a_multinomial_likelihood_and_a_threshold_record_as_plain_operators():
    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(3, **DOUBLE), 1.0).to_event(1))
        logits = x.clone()
        logits[x < 0] = 0.1 * x.sum()
        counts = x.new_tensor([[0, 2, 3], [4, 0, 1]])
        pyro.sample(
            "counts", dist.Multinomial(5, logits=logits).expand([2]).to_event(1), obs=counts
        )

    plain, position = ModelDensity(model, (), {}).start({}, 4)
    route = fastest_route(plain, position)
    assert route.name == "replayed" and route.mismatch(3 * torch.randn(16, 3, **DOUBLE)) is None
    assert not any("index" in call.name for call in record(plain, position).calls)
