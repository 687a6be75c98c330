"""The loop and its kernels on bare densities whose moments are known."""

import pytest
import torch

from tests.support.montecarlo import assert_chain_mean
from tests.support.targets import DOUBLE
from torch_stiefel.infer.mcmc.hamiltonian import ConditionalHamiltonian
from torch_stiefel.infer.mcmc.hmc import Differentiated
from torch_stiefel.infer.mcmc.kernels import RandomWalk, decide
from torch_stiefel.infer.mcmc.run import run_chains
from torch_stiefel.infer.options import ChainOptions

pytestmark = pytest.mark.filterwarnings("ignore::torch_stiefel.ConvergenceWarning")


# A label is 0 or 1 with equal odds, and given it the position is normal about it.
def log_density(position, label):
    return -(position - label[:, None]).square().sum(-1) / 2


def relabel(state):
    label = torch.bernoulli((state["position"].sum(-1) - 1).sigmoid()).long()
    marks = label.new_ones(len(label), 1 + int(label.sum()))  # Its shape varies.
    return {"label": label, "marks": marks}


def walk(state, propose):
    old, new = state["position"], propose(state["position"])
    taken, acceptance = decide(log_density(new, state["label"]) - log_density(old, state["label"]))
    return {"position": torch.where(taken[:, None], new, old), "acceptance": acceptance}


def run(kind, data=1.0, extra=(), **options):
    def start(chains):
        state = {"position": torch.randn(chains, 2, **DOUBLE)}
        return state | relabel(state)

    def given(state):
        return Differentiated(lambda position: log_density(position, state["label"]))

    scale = torch.tensor([0.1, 3.0], **DOUBLE)
    move = ConditionalHamiltonian(given, scale=scale, length=1.7)
    return run_chains(
        kind,
        ChainOptions(
            **{"num_warmup": 100, "num_samples": 20, "seed": 0, "progress": False} | options
        ),
        start=start,
        moves=[relabel, RandomWalk(walk, scale, 0.35) if kind == "walk" else move, *extra],
        record=lambda state: {name: state[name] for name in ("position", "label", "marks")},
        data=[torch.tensor(data)],
    )


@pytest.mark.parametrize(("kind", "acceptance"), [("hamiltonian", 0.8), ("walk", 0.35)])
def test_a_tuned_move_within_gibbs_has_the_exact_moments(kind, acceptance):
    posterior = run(kind, num_chains=40, num_warmup=200, num_samples=200)
    position, label, marks = posterior.samples.values()
    assert label.dtype == torch.int64
    assert_chain_mean(label.double(), 0.5)
    assert_chain_mean((position - 0.5).square(), 1.25)
    assert_chain_mean((position - 0.5).prod(-1), 0.25)
    assert torch.equal(marks.sum(-1), (1 + label.sum(0)).expand_as(label))
    assert posterior.stats["acceptance"].mean() == pytest.approx(acceptance, abs=0.08)


@pytest.mark.parametrize(("kind", "calls"), [("hamiltonian", 60), ("walk", 113)])
def test_such_a_chain_resumes_exactly_and_only_on_its_own_data(kind, calls, tmp_path):
    options, countdown = {"checkpoint_every": 5, "checkpoint": tmp_path / "run"}, [{}] * calls
    with pytest.raises(IndexError):
        run(kind, extra=[lambda state: countdown.pop()], **options)
    with pytest.raises(ValueError, match="other data"):
        run(kind, data=1.001, **options)
    countdown = [{}] * (120 - calls + 15)
    resumed = run(kind, extra=[lambda state: countdown.pop()], **options)
    unbroken = run(kind, checkpoint_every=5)
    torch.testing.assert_close(resumed.samples, unbroken.samples, rtol=0, atol=0)
