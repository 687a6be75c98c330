"""The hand-written densities against the Pyro model, and that against SciPy and mpmath."""

from functools import partial

import mpmath
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import scipy.special
import scipy.stats
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pyro import poutine

from examples.benchmarks.plain_networks import numpyro_network
from tests.support.montecarlo import assert_mean
from tests.support.networks import KINDS, OUTCOMES, plain_predictor, random_problem
from torch_stiefel.infer.processes import Processes
from torch_stiefel.models import Eigenmodel
from torch_stiefel.models.networks.likelihood import blocks
from torch_stiefel.models.networks.outcomes.links import LINKS

ALONE = Processes(distributed=False)


def by_pyro(model, values, *args):
    """The log density and its gradients, for each chain in turn."""
    leaves = {name: value.clone().requires_grad_() for name, value in values.items()}
    chains = [{name: leaf[chain] for name, leaf in leaves.items()} for chain in range(2)]
    traces = [poutine.trace(poutine.condition(model, one)).get_trace(*args) for one in chains]
    density = torch.stack([trace.log_prob_sum() for trace in traces])
    gradients = torch.autograd.grad(density.sum(), list(leaves.values()))
    return density.detach().double(), dict(zip(leaves, gradients, strict=True))


def flattened(density, gradients):
    return torch.cat([density, *(gradients[name].flatten() for name in sorted(gradients))])


@pytest.mark.parametrize("outcome", OUTCOMES)
@settings(max_examples=12)
@given(
    kind=st.sampled_from([*KINDS, "reciprocal"]),
    n=st.integers(6, 11),
    link=st.sampled_from(list(LINKS)),
    extras=st.tuples(*[st.booleans()] * 4),
    dtype=st.sampled_from([torch.float32, torch.float64]),
    strength=st.sampled_from([1.0, 30.0]),
)
def test_the_hand_written_density_equals_pyro(outcome, kind, n, link, extras, dtype, strength):
    torch.manual_seed(n)
    kind = "directed" if kind == "reciprocal" and outcome in ("count", "ordinal") else kind
    model, network, values = random_problem(kind, outcome, n, link, *extras[:3], dtype=dtype)
    values[model._scales] *= strength
    if extras[3]:
        model.intercept_prior = dist.StudentT(torch.tensor(4.0, dtype=dtype))
    tolerance = 3000 * torch.finfo(dtype).eps
    for batch in (None, model._minibatches(network, "vi", 12).draw(0, 0, ALONE)):
        by_hand = model._handwritten_density(network, batch)
        (density, gradients), rough = by_hand(values, True), by_hand(values, False)[1]
        expected, derivatives = by_pyro(model, values, network, batch)
        torch.testing.assert_close(density, expected, rtol=tolerance, atol=100 * tolerance)
        for name, derivative in derivatives.items():
            size = 10 + derivative.norm() + strength
            assert (gradients[name] - derivative).norm() <= tolerance * size, name
            assert (rough[name] - derivative).norm() <= 0.02 * size, name


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("outcome", OUTCOMES)
def test_the_likelihood_is_scipys(kind, outcome):
    model, network, values = random_problem(kind, outcome, 8)
    draw = {name: value[0] for name, value in values.items()}
    site = poutine.trace(poutine.condition(model, draw)).get_trace(network).nodes["edges"]
    draw = {name: value.cpu().numpy() for name, value in draw.items()}
    matrix = network._matrix().cpu().numpy()
    observed = ~np.isnan(matrix)
    observed = np.tril(observed) if kind == "undirected" else observed
    y, mean = matrix[observed], plain_predictor(draw, network)[observed]
    if outcome == "continuous":
        expected = scipy.stats.norm.logpdf(y, mean, draw["noise_variance"] ** 0.5)
    elif outcome == "count":
        chance = 1 / (1 + draw["dispersion"] * np.exp(mean))
        expected = scipy.stats.nbinom.logpmf(y, 1 / draw["dispersion"], chance)
    else:
        cuts = np.concatenate([[-np.inf, 0], np.cumsum(draw.get("cutpoint_gaps", [])), [np.inf]])
        level = np.unique(y, return_inverse=True)[1]
        expected = np.log(np.diff(scipy.special.ndtr(cuts[[level, level + 1]] - mean), axis=0)[0])
    np.testing.assert_allclose(site["fn"].log_prob(site["value"]).cpu(), expected, atol=1e-7)


@pytest.mark.parametrize(
    ("kind", "outcome", "zeros", "zero_weight"),
    [
        ("undirected", "binary", 12, 1.0),
        ("directed", "count", 12, 0.6),
        ("bipartite", "continuous", 12, 1.0),
        ("bipartite", "ordinal", 0, 0.6),
        ("reciprocal", "binary", 24, 1.0),
        ("reciprocal", "continuous", 0, 0.6),
    ],
)
def test_a_sampled_batch_is_unbiased_and_a_sweep_is_exact(
    kind, outcome, zeros, zero_weight, monkeypatch
):
    model, network, values = random_problem(kind, outcome, 11, zeros=zeros)
    monkeypatch.setattr(blocks, "_MOST_PLACES", 16)  # So that the mask misses some pairs.
    network._zero_weight = zero_weight
    batches = model._minibatches(network, "vi", 24)
    whole = flattened(*by_pyro(model, values, network))
    assert getattr(batches, "undirected", batches).uses_blocks == bool(zeros)

    def estimate(batch):
        return flattened(*model._handwritten_density(network, batch)(values, True))

    torch.testing.assert_close(estimate(None), whole)
    torch.testing.assert_close(torch.stack([*map(estimate, batches.sweep(ALONE))]).mean(0), whole)
    estimates = torch.stack([estimate(batches.draw(step, 0, ALONE)) for step in range(80)])
    varies = estimates.std(0) > 1e-9
    assert_mean(estimates[:, varies], whole[varies])


def test_the_model_runs_under_a_plate_of_particles():
    model, network, _ = random_problem("undirected", "ordinal", 6)
    with pyro.plate("particles", 3, dim=-2):
        assert model(network).shape == (network.num_dyads,)
    with pyro.plate("particles", 3, dim=-2):
        assert poutine.uncondition(Eigenmodel(1, outcome="ordinal"))(network).shape[0] == 3
    model, network, _ = random_problem("reciprocal", "binary", 6)
    for dim, shape in ((-1, (3,)), (-2, (3, 1))):
        with pyro.plate("particles", 3, dim=dim):
            assert poutine.uncondition(model)(network).shape == (*shape, network.num_dyads)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", LINKS)
def test_tails(name, dtype):
    link = LINKS[name]
    points = [-1e6, -1000, -40, -35.5, -35, -12, -11, -7.5, -7, -4.5, -4, -1, 0, 0.5, 5, 40, 1e6]
    z = torch.tensor(points, dtype=dtype, requires_grad=True)
    with mpmath.workdps(40):
        cdf = mpmath.ncdf if name == "probit" else mpmath.sigmoid
        pdf = mpmath.npdf if name == "probit" else lambda t: cdf(t) * cdf(-t)
        values = [float(mpmath.log(cdf(point))) for point in points]
        derivatives = [float(pdf(point) / cdf(point)) for point in points]
    eps = torch.finfo(dtype).eps
    tolerance = {"rel": 2000 * eps if dtype == torch.float64 else 100 * eps, "abs": 4 * eps}
    value, derivative = link.exact(link.input_scale * z.detach(), z.new_empty(2, len(points)))
    assert value.tolist() == pytest.approx(values, **tolerance)
    assert (link.derivative_scale * derivative).tolist() == pytest.approx(derivatives, **tolerance)
    near = link.input_scale * z.detach()[6:]  # No point is in the far tail.
    value, derivative = link.exact(near, near.new_empty(2, len(near)))
    assert value.tolist() == pytest.approx(values[6:], **tolerance)
    assert (link.derivative_scale * derivative).tolist() == pytest.approx(
        derivatives[6:], **tolerance
    )
    plain = link.log_cdf(z)
    assert plain.tolist() == pytest.approx(values, **tolerance)
    assert torch.autograd.grad(plain.sum(), z)[0].tolist() == pytest.approx(
        derivatives, rel=1e-3, abs=1e-9
    )
    rough = link.derivative(link.input_scale * z.detach(), z.new_empty(2, len(points)))
    assert (link.derivative_scale * rough).tolist() == pytest.approx(
        derivatives, rel=0.02, abs=1e-9
    )


@pytest.mark.parametrize(("kind", "outcome"), [("undirected", "binary"), ("directed", "count")])
def test_the_joint_density_is_that_of_a_plain_numpyro_model(kind, outcome):
    jax, numpyro = pytest.importorskip("jax"), pytest.importorskip("numpyro")
    model, network, values = random_problem(kind, outcome, 6, pairs=False, nodes=False)
    density = model._handwritten_density(network)(values, True)[0][0].item()
    draw = {name: value[0].cpu().numpy() for name, value in values.items()}
    plain = partial(numpyro_network, network._matrix().cpu().numpy(), 2, outcome, True)
    with jax.enable_x64():
        expected = jax.jit(lambda x: numpyro.infer.util.log_density(plain, (), {}, x)[0])(draw)
    expansion = sum(scipy.stats.norm.logpdf(draw[x]).sum() for x in draw if x.endswith("frame"))
    # JAX's log beta function has about six digits.
    assert density == pytest.approx(float(expected) - expansion, rel=1e-6)
