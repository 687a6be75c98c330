"""Missing observations, improper priors and subsampled plates."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.distributions import biject_to, constraints

from tests.support.montecarlo import assert_chain_mean, assert_mean
from torch_stiefel import infer
from torch_stiefel._upstream.sites import validation_off
from torch_stiefel.distributions import MatrixLangevin, StiefelUniform
from torch_stiefel.infer.density.model_density import ModelDensity
from torch_stiefel.infer.density.target import Target

pytestmark = pytest.mark.filterwarnings("error::torch_stiefel.PerformanceWarning")
ONE = torch.ones((), dtype=torch.float64)
SEEN = torch.tensor([True, False, True, True, False])
FAMILIES = {
    "real": lambda x: dist.Normal(x, 1.0),
    "positive": lambda x: dist.LogNormal(x, 1.0),
    "bounds that move": lambda x: dist.Uniform(-x, 9 + x),
    "vector": lambda x: dist.Gamma(x.expand(2), 1.0).to_event(1),
    "simplex": lambda x: dist.Dirichlet(x.expand(3)),
    "correlations": lambda x: dist.LKJCholesky(3, x),
    "frame": lambda x: MatrixLangevin(x * torch.eye(3, 2, dtype=x.dtype)),
    "counts": lambda x: dist.Poisson(x),
    "classes": lambda x: dist.Categorical(logits=x * torch.arange(3)),
}


def started(model, count=2):
    with torch.no_grad():
        density = ModelDensity(model, (), {})
        with validation_off():
            return density.start({}, count)


@pytest.mark.parametrize("has_plate", [True, False])
@pytest.mark.parametrize("kind", FAMILIES)
def test_only_missing_entries_are_unknown_whatever_the_support(kind, has_plate):
    data = FAMILIES[kind](0.7 * ONE).sample((5,))
    data[~SEEN] = math.nan if data.is_floating_point() else -1

    def model():
        x = pyro.sample("x", dist.Pareto(0.7 * ONE, 3.0))
        with pyro.plate_stack("rows", [5] * has_plate):
            pyro.sample("y", FAMILIES[kind](x), obs=data, obs_mask=SEEN)

    target, position = started(model)
    with validation_off(), torch.no_grad():
        (density, gradient), values = target(position), target.values(position)
    assert torch.equal(values["y"][1, SEEN], data[SEEN])
    assert torch.equal(values["y_unobserved"], values["y"])

    def by_hand(position):
        x = 0.7 + position[0].exp()
        family = FAMILIES[kind](x)
        total = (
            dist.Pareto(0.7 * ONE, 3.0).log_prob(x)
            + position[0]
            + family.log_prob(data[SEEN]).sum()
        )
        if family.support.is_discrete:
            assert len(position) == 1
            return total
        transform, count = biject_to(family.support), 5 if kind == "frame" else 2
        free = position[1:].view(transform.inverse_shape((count, *family.event_shape)))
        filled = transform(free)
        total = total + transform.log_abs_det_jacobian(free, filled).sum()
        return total + family.log_prob(filled[~SEEN] if kind == "frame" else filled).sum()

    leaf = position[1].clone().requires_grad_()
    torch.testing.assert_close(density[1], by_hand(leaf))
    torch.testing.assert_close(gradient[1], torch.autograd.grad(by_hand(leaf), leaf)[0])


def test_imputed_lognormal_values_follow_the_predictive_distribution():
    data = torch.tensor([1.0, 0.0, 3.0, 2.0, 0.0], dtype=torch.float64)

    def model():
        mean = pyro.sample("mean", dist.Normal(0 * ONE, 1.0))
        with pyro.plate("rows", 5):
            pyro.sample("y", dist.LogNormal(mean, 1.0), obs=data, obs_mask=SEEN)

    posterior = infer.sample(model, num_warmup=100, num_samples=200, seed=0, progress=False)
    centred = posterior.samples["y"][..., ~SEEN].log() - math.log(6) / 4
    assert_chain_mean(centred, 0.0)
    assert_chain_mean(centred.square(), 1 + 1 / 4)


def test_missing_counts_are_drawn_unless_another_site_needs_them():
    def model(effect=0.0):
        rate = pyro.sample("rate", dist.LogNormal(0 * ONE, 1.0))
        y = pyro.sample("y", dist.Poisson(rate), obs=ONE.expand(5), obs_mask=SEEN)
        pyro.sample("z", dist.Normal(effect * y.sum(), 1.0), obs=ONE)

    target, _ = started(model)
    with validation_off():
        assert_mean(target.values(ONE.expand(400, 1))["y"][:, ~SEEN], math.e)
    with pytest.raises(ValueError, match="'y_unobserved' are discrete, and other sites depend"):
        started(lambda: model(0.1))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("product", [torch.matmul, lambda x, b: (x * b).sum(-1)])
def test_flat_priors_take_the_dtype_of_the_data(dtype, product):
    design = torch.stack([torch.ones(50), 67 + 4 * torch.randn(50)], 1).to(dtype)
    income = design @ design.new_tensor([-6e4, 1260]) + 19000 * torch.randn(50)

    def model():
        effects = pyro.sample("effects", dist.ImproperUniform(constraints.real_vector, (), (2,)))
        sigma = pyro.sample("sigma", dist.ImproperUniform(constraints.positive, (), ()))
        support = StiefelUniform(3, 2).support
        pyro.sample("frame", dist.ImproperUniform(support, (), (3, 2)))
        pyro.sample("income", dist.Normal(product(design, effects), sigma).to_event(1), obs=income)

    target, position = started(model)
    assert [site.dtype for site in target.space.sites] == [dtype] * 3
    assert target.joint.vectorised and position.shape == (2, 9)


def test_the_batches_of_a_subsampled_plate_average_to_the_whole():
    data = torch.randn(6, 2, dtype=torch.float64)

    @pyro.infer.config_enumerate
    def model(batch_size):
        mean = pyro.sample("mean", dist.Normal(0 * ONE, 1.0))
        scale = pyro.sample("scale", dist.LogNormal(mean.expand(2), 1.0).to_event(1))
        with pyro.plate("rows", 6, subsample_size=batch_size) as rows:
            shift = pyro.sample("shift", dist.Bernoulli(logits=mean))
            centre = pyro.deterministic("centre", (mean + shift)[..., None], event_dim=1)
            pyro.sample("y", dist.Normal(centre, scale).to_event(1), obs=data[rows])

    whole, position = started(lambda: model(None))
    density = ModelDensity(model, (2,), {}, subsample=True)
    with validation_off():
        target, _ = density.start({}, 2)
        joints = [target.joint.on_rows({"rows": rows}) for rows in torch.randperm(6).split(2)]
        parts = zip(*(Target(target.space, joint)(position) for joint in joints), strict=True)
        torch.testing.assert_close([sum(part) / 3 for part in parts], list(whole(position)))
        shapes = {name: value.shape for name, value in target.values(position).items()}
    assert shapes == {"mean": (2,), "scale": (2, 2)}
