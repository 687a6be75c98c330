"""The Pyro code against SciPy's densities, and the hand-written gradients against the Pyro code."""

from functools import partial

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyro import poutine
from scipy.stats import multivariate_normal

from tests.support.components import spiked_rows, with_gaps
from torch_stiefel.distributions import MatrixLangevin
from torch_stiefel.infer.density.joint import PyroJoint
from torch_stiefel.infer.density.space import Space
from torch_stiefel.infer.density.target import Target
from torch_stiefel.infer.optim.minibatches import RowBatch
from torch_stiefel.models import PPCA, FunctionalPCA, SparsePPCA


def assert_handwritten_matches(model, data, tolerance=1e-8, **batch):
    parsed = model._parse(data)
    program = partial(model, parsed, **batch)
    space = Space.of(program)
    joint = PyroJoint(program, space, vectorised=True)
    handwritten = Target(space, joint, model._handwritten_density(parsed, **batch))
    position = torch.randn(2, space.size, dtype=space.dtype)
    expected = Target(space, joint)(position)
    for one, other in zip(handwritten(position), expected, strict=True):
        assert one.dtype == other.dtype
        assert (one - other).norm() <= tolerance * other.norm()
    torch.testing.assert_close(handwritten.gradient(position), handwritten(position)[1])


@given(
    kind=st.sampled_from(["isotropic", "diagonal", "horseshoe", "normal_gamma"]),
    rows=st.integers(6, 14),
    features=st.integers(4, 14),
    rank=st.integers(1, 3),
    center=st.booleans(),
    missing=st.booleans(),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
def test_ppca_gradient(kind, rows, features, rank, center, missing, dtype):
    torch.manual_seed(0)
    data = spiked_rows(rows, features, [4.0], dtype=dtype)[0] + 1
    # A large global scale, so that the horseshoe's truncation matters.
    is_dense = kind in ("isotropic", "diagonal")
    build = partial(PPCA, noise=kind) if is_dense else partial(SparsePPCA, prior=kind, scale=0.7)
    tolerance = 1e-8 if dtype == torch.float64 else 1e-4
    assert_handwritten_matches(
        build(rank, center=center), with_gaps(data, 0.1 * missing), tolerance
    )


def test_the_sparse_priors_coordinates_for_hmc_differ_by_their_jacobian():
    data, plain = spiked_rows(12, 5, [4.0])[0], SparsePPCA(2)
    plan = plain._plan(plain._parse(data), "hmc", {})
    assert_handwritten_matches(plan.model, *plan.args)
    trace = poutine.trace(plan.model).get_trace(*plan.args)
    values = {name: site["value"] for name, site in trace.nodes.items() if name[0] != "_"}
    latent = ["frame_variance", "frame_noise", "variance_gaps", "noise_variance", "mean_offset"]
    given = {name: values[name] for name in latent}
    expected = poutine.trace(poutine.condition(plain, given)).get_trace(data).log_prob_sum()
    stretches = values["frame_entries"] / values["frame_noise"]
    torch.testing.assert_close(trace.log_prob_sum() + stretches.log().sum(), expected)
    start = plain._plan(plain._parse(data), "hmc", {"init": given}).options["init"]
    torch.testing.assert_close(start["frame_entries"], values["frame_entries"])


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("missing", [0, 0.2])
@pytest.mark.parametrize("noise", ["isotropic", "diagonal"])
def test_gradient_of_a_batch(center, missing, noise):
    data = with_gaps(spiked_rows(20, 6, [4.0])[0] + 1, missing)
    assert_handwritten_matches(
        PPCA(2, center=center, noise=noise), data, batch=RowBatch(data[3:8], 4.0)
    )


@given(
    smooth=st.booleans(),
    autoregressive=st.sampled_from([False, True, "grid"]),
    rank=st.integers(1, 3),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
def test_functional_gradient(smooth, autoregressive, rank, dtype):
    torch.manual_seed(0)
    data = spiked_rows(7, 20, [9.0], dtype=dtype)[0]
    model = FunctionalPCA(
        rank, smooth=smooth, autoregressive=autoregressive, grid=torch.arange(20) ** 1.3
    )
    assert_handwritten_matches(model, data, 1e-8 if dtype == torch.float64 else 1e-3)


@pytest.mark.parametrize(
    "priors",
    [
        lambda: {"variance_prior": "flat", "noise_prior": "flat", "mean_prior": "flat"},
        lambda: {"variance_prior": dist.LogNormal(torch.tensor([1.0, 0.0]), 1.0)},
        lambda: {"noise_prior": torch.distributions.Gamma(2.0, 1.0)},
        lambda: {"noise_prior": dist.InverseGamma(2.0, 1.0), "mean_prior": dist.Normal(1.0, 2.0)},
        lambda: {"mean_prior": dist.StudentT(3.0, 1.0, 2.0)},
        lambda: {"mean_prior": dist.MultivariateNormal(torch.ones(5), torch.eye(5) + 1)},
        lambda: {"frame_prior": MatrixLangevin(torch.randn(5, 2, dtype=torch.float64))},
    ],
)
def test_gradient_with_other_priors(priors):
    assert_handwritten_matches(PPCA(2, **priors()), spiked_rows(12, 5, [4.0])[0], 1e-6)


def traced(model, data):
    trace = poutine.trace(model).get_trace(data)
    trace.compute_log_prob()
    return trace.nodes


def dense_log_density(data, means, covariance):
    rows = zip(data.cpu().numpy(), means.expand_as(data).cpu().numpy(), strict=True)
    covariance = covariance.cpu().numpy()

    def one(row, mean):
        seen = ~np.isnan(row)
        return multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)]).logpdf(row[seen])

    return data.new_tensor([one(*pair) for pair in rows])


@pytest.mark.parametrize("missing", [0, 0.25])
@pytest.mark.parametrize("kind", ["isotropic", "diagonal"])
def test_ppca_likelihood_is_the_normal_density(missing, kind):
    data = with_gaps(spiked_rows(9, 6, [4.0])[0] * torch.arange(1, 7), missing)
    sites = traced(PPCA(2, noise=kind), data)
    frame, variances, noise, mean = (
        sites[name]["value"] for name in ("frame", "variances", "noise_variance", "mean")
    )
    if kind == "diagonal":
        frame = frame * data.new_tensor(np.nanstd(data.cpu().numpy(), 0))[:, None]
    covariance = frame * variances @ frame.T + noise * torch.eye(6, dtype=data.dtype)
    torch.testing.assert_close(sites["data"]["log_prob"], dense_log_density(data, mean, covariance))


@pytest.mark.parametrize("missing", [0, 0.25])
@pytest.mark.parametrize(
    ("correlation", "kind"), [(-0.6, True), (0.0, True), (0.8, True), (0.8, "grid")]
)
def test_functional_likelihood_is_the_normal_density(missing, correlation, kind):
    data = with_gaps(spiked_rows(6, 12, [4.0])[0], missing)
    fixed = {"autocorrelation": data.new_tensor(correlation)}
    index = torch.arange(12, dtype=data.dtype)
    model = FunctionalPCA(2, autoregressive=kind, grid=index.square())
    sites = traced(poutine.condition(model, fixed), data)
    value = {name: site.get("value") for name, site in sites.items()}
    means = value["mean"] + value["left_frame"] * value["singular_values"] @ value["frame"].T
    places = index.square() / 11 if kind == "grid" else index
    lags = (places[:, None] - places).abs()
    covariance = value["noise_variance"] * fixed["autocorrelation"] ** lags
    torch.testing.assert_close(
        sites["data"]["log_prob"], dense_log_density(data, means, covariance)
    )
