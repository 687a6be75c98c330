"""Chains sample the nodes' effects in units of their own, which must not show in the result."""

import numpy as np
import pytest
import torch
from pyro import poutine

from torch_stiefel.models import BilinearModel, Eigenmodel
from torch_stiefel.models.networks.coordinates import in_effect_units
from torch_stiefel.models.plan import Plan

pytestmark = pytest.mark.filterwarnings("ignore::torch_stiefel.ConvergenceWarning")
COUNTS = np.random.default_rng(0).poisson(0.4, (9, 9)).astype(float)


@pytest.mark.parametrize(
    ("kind", "data"), [(BilinearModel, COUNTS), (Eigenmodel, COUNTS + COUNTS.T)]
)
def test_both_densities_are_the_models_own_with_the_jacobian(kind, data):
    model = kind(1, outcome="count", node_effects=True)
    network = model._parse(data)
    twin = in_effect_units(Plan(model, (network,), {"init": {}}), model._joint(network)).model
    trace = poutine.trace(twin).get_trace(network)
    sites = trace.stochastic_nodes
    values = {x: trace.nodes[x]["value"].requires_grad_() for x in sites if x != "dyads"}

    def log_joint(model, values):
        return poutine.trace(poutine.condition(model, values)).get_trace(network).log_prob_sum()

    expected = log_joint(model, twin.to_effects(values))
    for side in twin.information:
        expected = expected + twin.unit(side, values[side.variance]).log().sum()
    torch.testing.assert_close(log_joint(twin, values), expected)
    chain = {name: value.detach()[None] for name, value in values.items()}
    total, gradients = twin._handwritten_density(network)(chain, True)
    torch.testing.assert_close(total[0], expected)
    by_autograd = torch.autograd.grad(expected, [*values.values()])
    torch.testing.assert_close([gradients[name][0] for name in values], list(by_autograd))
    torch.testing.assert_close(twin.to_effects(twin.to_coordinates(chain)), chain)


def test_effects_can_be_kept_without_their_variance():
    model = BilinearModel(1, outcome="count", node_effects=True)
    options = {"num_warmup": 5, "num_samples": 5, "max_steps": 2, "seed": 0, "progress": False}
    whole = model.fit(COUNTS, **options).samples
    kept = model.fit(COUNTS, keep=["singular_values", "sender_effects"], **options).samples
    assert set(kept) == {"singular_values", "sender_effects"}
    torch.testing.assert_close(kept["sender_effects"], whole["sender_effects"])
