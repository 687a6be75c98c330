"""`AutoStiefelNormal` as a Pyro guide: densities, plates, minibatches, prediction and saving."""

import io
import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyro import poutine
from pyro.infer import Predictive, TraceMeanField_ELBO
from pyro.infer.autoguide import init_to_value

from tests.support.langevin_factor import log_evidence
from tests.support.montecarlo import Z_LIMIT, standard_error
from tests.support.svi import log_weights, train
from torch_stiefel.distributions import CayleyNormal, StiefelUniform
from torch_stiefel.geometry.frames import orthonormality_residual
from torch_stiefel.infer import AutoStiefelNormal

DOUBLE = {"dtype": torch.float64}


def mixed(data):
    frame = pyro.sample("frame", StiefelUniform(4, 2, **DOUBLE))
    noise = pyro.sample("noise", dist.LogNormal(data.new_zeros(()), 1.0))
    shares = pyro.sample("shares", dist.Dirichlet(data.new_ones(2)))
    mean = (frame * shares.unsqueeze(-2)).sum(-1)
    with pyro.plate("rows", len(data), dim=-1):
        pyro.sample("data", dist.Normal(mean, noise.unsqueeze(-1)).to_event(1), obs=data)


def many_frames(parameters, batch_size=None):
    with pyro.plate("groups", len(parameters), subsample_size=batch_size, dim=-1) as chosen:
        frames = pyro.sample("frames", StiefelUniform(*parameters.shape[1:], **DOUBLE))
        pyro.factor("tilt", (parameters[chosen] * frames).sum((-2, -1)))


@given(
    shape=st.sampled_from([(2, 1), (3, 2), (3, 3), (7, 3)]),
    plate=st.sampled_from([(), (2,)]),
    events=st.sampled_from([(), (3,)]),
    rank=st.sampled_from([0, 2]),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
def test_draws_are_frames_of_the_sites_shape_and_dtype(shape, plate, events, rank, dtype):
    def model():
        distribution = StiefelUniform(*shape, special=shape[0] == shape[1], dtype=dtype)
        with pyro.plate_stack("plates", plate):
            pyro.sample("frame", distribution.expand(events).to_event(len(events)))

    pyro.clear_param_store()
    guide = AutoStiefelNormal(model, rank=rank)
    assert guide.median()["frame"].shape == (*plate, *events, *shape)
    with pyro.plate("particles", 5, dim=-1 - len(plate)):
        frames = guide()["frame"]
    assert (frames.shape, frames.dtype) == ((5, *plate, *events, *shape), dtype)
    assert orthonormality_residual(frames).max() < 20 * torch.finfo(dtype).eps
    assert log_weights(model, guide, count=5, nesting=len(plate)).isfinite().all()


@pytest.mark.parametrize("rank", [0, 2])
def test_the_guides_density_is_that_of_a_cayley_normal(rank):
    def model():
        pyro.sample("frame", StiefelUniform(5, 2, **DOUBLE))

    guide = AutoStiefelNormal(model, rank=rank, init_scale=0.5)
    guide()
    if rank:
        guide.factors.frame.data.normal_()
    trace = poutine.trace(guide).get_trace()
    scale = trace.nodes["frame_unconstrained"]["fn"].stddev
    factor = scale[:, None] * guide.factors.frame if rank else None
    distribution = CayleyNormal(guide.median()["frame"], scale, factor=factor)
    torch.testing.assert_close(
        trace.log_prob_sum(), distribution.log_prob(trace.nodes["frame"]["value"])
    )


def test_the_low_rank_guide_couples_a_frame_to_another_site():
    # Near the mode, `level` follows one entry of the frame to within a fifth of its spread.
    def model():
        frame = pyro.sample("frame", StiefelUniform(3, 1, **DOUBLE))
        pyro.factor("tilt", 400 * frame[..., 0, 0])
        pyro.sample("level", dist.Normal(20 * frame[..., 1, 0], 0.2))

    evidence = log_evidence(400 * torch.eye(3, 1))
    gaps = []
    for rank in (0, 1):
        pyro.clear_param_store()
        start = init_to_value(values={"frame": torch.eye(3, 1, **DOUBLE)})
        guide = AutoStiefelNormal(model, rank=rank, init_loc_fn=start)
        train(model, guide, steps=300 if rank else 150, rate=0.1 + 0.1 * rank, particles=64)
        weights = log_weights(model, guide)
        gaps.append(evidence - weights.mean().item())
    assert gaps[0] == pytest.approx(math.log(26) / 2, abs=0.1)  # −½ log(1 − ρ²)
    assert -Z_LIMIT * standard_error(weights) < gaps[1] < 0.15


@pytest.mark.parametrize(("batch_size", "rank"), [(3, 1)])
def test_plates_of_frames_in_minibatches(batch_size, rank):
    modes = StiefelUniform(4, 2, **DOUBLE).sample((6,))
    parameters = modes * torch.linspace(40, 90, 6, **DOUBLE)[:, None, None]

    def create_plates(parameters, batch_size=None):
        return pyro.plate("groups", len(parameters), subsample_size=batch_size, dim=-1)

    guide = AutoStiefelNormal(many_frames, rank=rank, create_plates=create_plates)
    train(many_frames, guide, parameters, batch_size, steps=200, rate=0.25, particles=32, nesting=1)
    weights = log_weights(many_frames, guide, parameters, nesting=1)
    gap = sum(map(log_evidence, parameters)) - weights.mean()
    assert -Z_LIMIT * standard_error(weights) < gap < 0.1 * len(modes)
    assert (guide.median()["frames"] - modes).abs().max() < 0.1


def test_a_coupled_site_refuses_a_later_subsample():
    def create_plates(parameters, batch_size=None):
        return pyro.plate("groups", len(parameters), subsample_size=batch_size, dim=-1)

    guide = AutoStiefelNormal(many_frames, rank=1, create_plates=create_plates)
    guide(torch.zeros(6, 4, 2, **DOUBLE))
    with pytest.raises(ValueError, match="'frames' is subsampled now"):
        guide(torch.zeros(6, 4, 2, **DOUBLE), 3)


@pytest.mark.parametrize("rank", [0, 2])
@pytest.mark.parametrize("parallel", [False, True])
def test_predictive_draws_every_site(rank, parallel):
    data = torch.randn(7, 4, **DOUBLE)
    guide = AutoStiefelNormal(mixed, rank=rank)
    train(mixed, guide, data, steps=2, nesting=1, loss=TraceMeanField_ELBO)
    if (
        parallel
    ):  # Pyro's parallel pass over a model misplaces any global site with event dimensions.
        draws = Predictive(guide, num_samples=9, parallel=True)(data)
    else:
        draws = Predictive(mixed, guide=guide, num_samples=9)(data)
    assert orthonormality_residual(draws["frame"].reshape(9, 4, 2)).max() < 1e-12
    assert len(draws["noise"].unique()) == 9 and (draws["noise"] > 0).all()
    torch.testing.assert_close(draws["shares"].sum(-1).flatten(), data.new_ones(9))


@pytest.mark.parametrize("route", ["fresh guide", "used guide", "parameter store"])
def test_a_saved_guide_resumes_with_the_same_draws(route):
    def draw(guide):
        torch.manual_seed(1)
        return guide(data)

    data = torch.randn(7, 4, **DOUBLE) + 1
    guide = AutoStiefelNormal(mixed, rank=2)
    train(mixed, guide, data, steps=25, rate=0.5, nesting=1)
    expected, store, file = draw(guide), pyro.get_param_store().get_state(), io.BytesIO()
    torch.save(guide.state_dict(), file)
    file.seek(0)
    pyro.clear_param_store()
    resumed = AutoStiefelNormal(mixed, rank=2)
    if route == "used guide":
        resumed(data)
    if route == "parameter store":
        pyro.get_param_store().set_state(store)
    else:
        resumed.load_state_dict(torch.load(file))
    resumed(data)
    torch.testing.assert_close(draw(resumed), expected, rtol=0, atol=0)
    train(mixed, resumed, data, steps=1, nesting=1)
    assert not torch.equal(draw(resumed)["frame"], expected["frame"])


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="rank must be at least 0"):
        AutoStiefelNormal(mixed, rank=-1)
    with pytest.raises(ValueError, match="init_scale must be a positive number"):
        AutoStiefelNormal(mixed, init_scale=0)
    start = init_to_value(values={"frame": torch.ones(4, 2, **DOUBLE)})
    with pytest.raises(ValueError, match="not orthonormal"):
        AutoStiefelNormal(mixed, init_loc_fn=start)(torch.zeros(3, 4, **DOUBLE))
    with pytest.raises(ValueError, match="discrete"):
        AutoStiefelNormal(lambda: pyro.sample("coin", dist.Bernoulli(0.5)))()
