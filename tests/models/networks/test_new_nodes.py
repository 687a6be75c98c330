"""Nodes added to a fit, against importance sampling and against held-out ties."""

import networkx
import numpy as np
import pytest
import torch

from examples.benchmarks.planted_network import auc
from tests.support.montecarlo import assert_mean, standard_error
from tests.support.networks import as_posterior, random_problem
from torch_stiefel.infer import Posterior
from torch_stiefel.models import BilinearModel, Eigenmodel, Network

pytestmark = pytest.mark.filterwarnings("ignore::torch_stiefel.ConvergenceWarning")
MODE = {"method": "map", "seed": 0, "progress": False, "tolerance": 0.01}


@pytest.mark.parametrize(
    ("kind", "outcome"),
    [
        ("undirected", "binary"),
        ("directed", "ordinal"),
        ("bipartite", "count"),
        ("reciprocal", "continuous"),
    ],
)
def test_a_new_node_has_its_exact_posterior_given_a_draw(kind, outcome):
    model, network, values = random_problem(kind, outcome, 7)
    draw = {name: x[:1] * (8 if name == model._scales else 1) for name, x in values.items()}
    sides = model._sides[:1] if kind == "bipartite" else model._sides
    new = list(dict.fromkeys(name for side in sides for name in (side.frame, side.effects)))
    draw |= {name: draw[name][:, :-1] for name in new}

    def watched(values):
        rows = torch.cat([values[name][:, -1].view(len(values[name]), -1) for name in new], -1)
        return torch.cat([rows, rows.abs()], -1)

    def repeated(count):
        return {name: x.expand(count, *x.shape[1:]) for name, x in draw.items()}

    prior = repeated(40_000)
    for side in dict.fromkeys(sides):
        stds = draw[side.frame].square().mean().sqrt(), draw[side.variance].sqrt()
        for name, std in zip((side.frame, side.effects), stds, strict=True):
            prior[name] = torch.cat([prior[name], std * torch.randn_like(prior[name][:, :1])], 1)
    weights = model._joint(network).likelihood(None)(prior, True)[0].softmax(0)[:, None] * 40_000
    expected = (weights * watched(prior)).mean(0)
    error = standard_error(weights * (watched(prior) - expected))

    posterior = as_posterior(model, network, repeated(1500))
    found = watched(model.add_nodes(posterior, network, num_samples=1500, seed=0).pooled())
    assert_mean(found, expected, error)
    with pytest.raises(AssertionError):
        assert_mean(watched(prior)[:1500], expected, error)


def test_new_members_are_placed_by_name_and_their_other_ties_predicted(tmp_path):
    graph = networkx.planted_partition_graph(2, 30, 0.6, 0.05, seed=0)
    graph = networkx.relabel_nodes(graph, {node: f"n{node}" for node in graph})
    model, (old, new) = Eigenmodel(1), (list(graph)[1:-1], ["n59", "n0"])
    mode = model.fit(graph.subgraph(old), **MODE)
    ties = [(node, other, int(graph.has_edge(node, other))) for node in new for other in old]
    model.add_nodes(mode, ties[::2], unlisted="missing").save(tmp_path / "grown")
    grown, hidden = Posterior.load(tmp_path / "grown"), ties[1::2]
    assert grown.labels("node") == [*mode.labels("node"), *new]
    torch.testing.assert_close(grown.samples["frame"][..., :58, :], mode.samples["frame"].cpu())
    scores = model.edge_probabilities(grown, names=[tie[:2] for tie in hidden]).numpy()
    is_tie = np.array([tie[2] for tie in hidden], dtype=bool)
    assert auc(scores[is_tie], scores[~is_tie]) > 0.7  # Knowing the groups gives about 0.8.

    # The other pairs of a list are zeros, as in a fit, and so even for nodes that it leaves out.
    edges = [tie[:2] for tie in ties if tie[2]]
    short, full = model.add_nodes(mode, edges), model.add_nodes(mode, ties, unlisted="missing")
    torch.testing.assert_close(short.samples, full.samples)
    for data, message in (
        (graph.subgraph(old), "has all of these nodes already"),
        ([("a", "b"), ("b", "c"), ("c", "d")], "No node here has the name of a fitted one"),
        (1 - np.eye(5), "5 nodes have no names"),
        ([("n0", "n1", 3)], "must be binary"),
    ):
        with pytest.raises(ValueError, match=message):
            model.add_nodes(mode, data)


def test_a_new_nodes_missing_direction_is_predicted_given_the_other():
    model, network, values = random_problem("reciprocal", "continuous", 7, pairs=False, nodes=False)
    old = {x: y[:1, :-1] if x.endswith(("frame", "effects")) else y[:1] for x, y in values.items()}
    matrix = network._matrix()
    matrix[6, 0], matrix[0, 6], matrix[1, 2], matrix[2, 1] = torch.nan, 5, torch.nan, -3
    grown = model.add_nodes(as_posterior(model, Network(matrix[:6, :6]), old), matrix, seed=0)
    plain = BilinearModel(2, outcome="continuous", node_effects=True)
    means = plain.expected_outcomes(Posterior(grown.samples))
    expected = (means + 0.8 * (matrix - means).T)[[6, 1], [0, 2]]
    torch.testing.assert_close(model.expected_outcomes(grown, [[6, 0], [1, 2]]), expected)
