"""Subclasses of the ready models, and the hooks that the manual of 0.2.0 taught."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.testing import assert_close

from tests.support.components import spiked_rows
from tests.support.montecarlo import assert_chain_mean
from tests.support.orientations import uniform_frames
from torch_stiefel import PriorWarning, geometry, special
from torch_stiefel.distributions import MatrixLangevin
from torch_stiefel.distributions.base import FrameDistribution
from torch_stiefel.infer.mcmc.run import run_chains
from torch_stiefel.infer.options import ChainOptions
from torch_stiefel.models import PPCA, LangevinModel, SparsePPCA
from torch_stiefel.models.base import ReadyModel
from torch_stiefel.models.prior_conflict import WatchedPrior

pytestmark = pytest.mark.filterwarnings("ignore::torch_stiefel.ConvergenceWarning")
QUICK = {"num_warmup": 2, "num_samples": 4, "num_chains": 2, "seed": 0, "progress": False}


class NearIdentity(FrameDistribution):
    _batched = {"concentration": 0}

    def __init__(self, concentration, n, p):
        self.concentration = concentration
        super().__init__(n, p, concentration.shape)

    def log_prob(self, value):
        each = self.concentration[..., None].expand(*self.batch_shape, self.p)
        trace = value.diagonal(0, -2, -1).sum(-1)
        return self.concentration * trace - special.log_langevin_normalizer(each, self.n)

    def sample(self, sample_shape=()):
        identity = torch.eye(self.n, self.p).to(self.concentration)
        return MatrixLangevin(self.concentration[..., None, None] * identity).sample(sample_shape)


def conjugate(data):
    return MatrixLangevin(data.sum(0) / 0.3**2 + 2 * torch.eye(*data.shape[1:]))


class NoisyFrames(ReadyModel):
    """As a user of 0.2.0 would have written it. Change none of its names."""

    dims = {"frame": ("row", "column")}
    _methods = (*ReadyModel._methods, "exact")

    def __call__(self, data):
        frame = pyro.sample("frame", NearIdentity(data.new_tensor(2.0), *data.shape[1:]))
        with pyro.plate("measurements", len(data)):
            pyro.sample("data", dist.Normal(frame, 0.3).to_event(2), obs=data)

    def _parse(self, data):
        return torch.as_tensor(data)

    def _defaults(self, data, method, options):
        return {"thin": 2} if method == "hmc" else {}

    def _start(self, data, method, options):
        return {"frame": geometry.polar(data.mean(0))}

    def _run(self, data, method, options):
        if method != "exact":
            return super()._run(data, method, options)
        start = options.pop("init")["frame"]
        return run_chains(
            method,
            ChainOptions.of(method, options),
            start=lambda chains: {"frame": start.expand(chains, -1, -1)},
            moves=[lambda state: {"frame": conjugate(data).sample((len(state["frame"]),))}],
            record=lambda state: {"frame": state["frame"]},
            data=[data],
            finish=self._align,
        )

    def _align(self, samples):
        return samples | {"frame": samples["frame"].flip(-1)}

    def _finish(self, posterior, data):
        posterior.info["count"] = len(data)
        return posterior

    def _settings(self):
        return {"noise": 0.3}

    def _data_parts(self, data):
        return {"measurements": data}


@pytest.mark.parametrize("method", ["hmc", "map", "exact"])
def test_the_hooks_of_an_earlier_release(method):
    data, model = torch.eye(4, 2) + 0.3 * torch.randn(20, 4, 2).double(), NoisyFrames()
    options = QUICK | {"num_chains": 40, "num_warmup": 20, "num_samples": 10}
    posterior = model.fit(data.cpu().numpy(), method=method, **options)
    frame = posterior.samples["frame"].flip(-1)
    if method == "map":
        assert_close(frame[0, 0], conjugate(data).mode, atol=1e-4, rtol=0)
    else:
        assert frame.shape[1] == (5 if method == "hmc" else 10)
        assert_chain_mean(frame, conjugate(data).mean)
    assert posterior.dims == model.dims and posterior.info["count"] == 20
    assert posterior.info["model"]["noise"] == 0.3
    with pytest.raises(ValueError, match="other measurements"):
        posterior.to_arviz(model, -data)


def test_a_subclass_may_watch_a_prior():
    class Mean(ReadyModel):
        def __call__(self, data):
            mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
            pyro.sample("data", dist.Normal(mean, 1.0), obs=data)

        def _watched_priors(self, data):
            return {"mean": WatchedPrior(dist.Normal(0.0, 1.0), "Use another model.")}

    with pytest.warns(PriorWarning, match="down by about 4.*Use another model"):
        Mean().fit(torch.tensor(12.0), method="map", progress=False)


@pytest.mark.parametrize(
    ("parent", "hooks", "shape"),
    [
        (SparsePPCA, {}, (12, 5)),
        (PPCA, {}, (12, 40)),
        (LangevinModel, {"_run": lambda *given: LangevinModel._run(*given)}, (5, 3, 2)),
    ],
)
def test_a_subclass_that_keeps_the_pyro_code_keeps_the_plan(parent, hooks, shape):
    if parent is LangevinModel:
        data, arguments, options = uniform_frames(*shape), [], QUICK | {"method": "exchange"}
    else:
        data, arguments, options = spiked_rows(*shape, [900.0])[0], [1], QUICK | {"num_warmup": 0}
    models = parent(*arguments), type("Subclass", (parent,), hooks)(*arguments)
    assert_close(*(model.fit(data, **options).samples for model in models), atol=0, rtol=0)


def test_a_changed_model_is_not_given_to_the_special_samplers():
    class Changed(LangevinModel):
        def __call__(self, frames):
            pyro.sample("extra", dist.Normal(0.0, 1.0))
            super().__call__(frames)

    frames = uniform_frames(5, 3, 2).float()
    assert "extra" in Changed().fit(frames, **QUICK).samples
    with pytest.raises(ValueError, match="changed model"):
        Changed().fit(frames, method="exchange")
