"""What the network models compute from a posterior, and what they refuse."""

import networkx
import numpy as np
import pandas
import pytest
import torch

from tests.support.montecarlo import assert_mean
from tests.support.networks import KINDS, OUTCOMES, as_posterior, plain_predictor, random_problem
from torch_stiefel.infer import Posterior
from torch_stiefel.models import BilinearModel, Eigenmodel, Network
from torch_stiefel.models.networks.held_out import folds
from torch_stiefel.models.networks.statistics import shape_statistics

pytestmark = pytest.mark.filterwarnings("ignore::torch_stiefel.ConvergenceWarning")
MODE = {"method": "map", "seed": 0, "progress": False, "tolerance": 0.01}


@pytest.mark.parametrize(
    ("kind", "outcome"), list(zip([*KINDS, "directed"], OUTCOMES, strict=True))
)
def test_means_densities_and_simulations_agree(kind, outcome):
    model, network, values = random_problem(kind, outcome, 6)
    posterior, given = as_posterior(model, network, values), {"covariates": network}
    rows, columns = network._dyads[:2]
    pairs = torch.stack([rows, columns], 1)
    simulated = model.sample_predictive(posterior, 4000, seed=0, **given)[:, rows, columns]
    means = model.expected_outcomes(posterior, **given)
    assert_mean(simulated, means[rows, columns])
    if outcome == "continuous":
        draws = [{name: x[k].cpu().numpy() for name, x in values.items()} for k in range(2)]
        plain = np.mean([plain_predictor(draw, network) for draw in draws], 0)
        torch.testing.assert_close(means[rows, columns].cpu(), torch.tensor(plain)[*pairs.T.cpu()])
        return
    lowest = torch.full_like(simulated[0], OUTCOMES[outcome][0])
    chances = model.edge_probabilities(posterior, pairs, **given)
    assert_mean((simulated > lowest).double(), chances)
    density = model.log_predictive_density(posterior, lowest, pairs, **given)
    torch.testing.assert_close(density.exp(), 1 - chances)
    with pytest.raises(ValueError, match="outcomes must be"):
        model.log_predictive_density(posterior, lowest + 0.3, pairs, **given)


def test_shape_statistics_are_networkxs():
    graph = networkx.gnp_random_graph(12, 0.4, seed=0, directed=True)
    plain, sides = graph.to_undirected(), networkx.bipartite.random_graph(7, 5, 0.6, seed=0)

    def found(matrix, kind):
        statistics = shape_statistics(torch.tensor(matrix).double()[None], kind)
        return {name: value.item() for name, value in statistics.items()}

    undirected = found(networkx.to_numpy_array(plain), "undirected")
    assert undirected["triangles"] == sum(networkx.triangles(plain).values()) / 3
    assert undirected["degree_sd"] == pytest.approx(np.std([x for _, x in plain.degree]))
    directed = found(networkx.to_numpy_array(graph), "directed")
    assert directed["triangles"] == sum(k in graph[i] for i, j in graph.edges for k in graph[j])
    assert directed["mutual_pairs"] == len(graph.edges) - len(plain.edges)
    assert directed["max_in_degree"] == max(x for _, x in graph.in_degree)
    cycles = found(networkx.to_numpy_array(sides)[:7, 7:], "bipartite")["four_cycles"]
    assert cycles == len(list(networkx.simple_cycles(sides, 4)))


def test_the_predictive_check_notices_missing_triangles():
    graph, model = networkx.caveman_graph(6, 5), Eigenmodel(1)
    checks = model.predictive_check(model.fit(graph, **MODE), graph, seed=0)
    assert checks["triangles"].observed[0] == 60 and checks["triangles"].pvalue < 0.01
    assert 0.05 < checks["edges"].pvalue < 0.95


def test_the_predictive_check_notices_weights_that_the_model_cannot_give():
    counts = np.random.default_rng(0).poisson(3, (15, 15)).astype(float)
    counts[0, 1], model = np.nan, BilinearModel(1, outcome="count")
    mode, seen = model.fit(counts, **MODE), ~np.eye(15, dtype=bool) & ~np.isnan(counts)
    checks, both = model.predictive_check(mode, counts, seed=0), seen & seen.T
    names = "total", "outcome_sd", "max_outcome", "reverse_correlation"
    correlation = np.corrcoef(counts[both], counts.T[both])[0, 1]
    expected = counts[seen].sum(), counts[seen].std(), counts[seen].max(), correlation
    assert [checks[name].observed[0].item() for name in names] == pytest.approx(expected)
    assert 0.05 < checks["total"].pvalue < 0.95
    mode.samples["intercept"] += 0.3  # Nearly all pairs are edges either way.
    assert model.predictive_check(mode, counts, seed=0)["total"].pvalue > 0.99


@pytest.fixture(scope="module")
def named_fit():
    graph, random = networkx.florentine_families_graph(), np.random.default_rng(0)
    x, y = (pandas.DataFrame(z + z.T, list(graph), list(graph)) for z in random.random((2, 15, 15)))
    given = {"covariates": {"x": x, "y": y}}
    given["node_covariates"] = pandas.DataFrame({"age": random.random(15)}, list(graph))
    return graph, given, Eigenmodel(1).fit(graph, **given, **MODE)


def test_predictions_go_by_names(named_fit, tmp_path):
    graph, given, posterior = named_fit
    posterior.save(tmp_path / "fit")
    model, posterior = Eigenmodel(1), Posterior.load(tmp_path / "fit")
    assert posterior.labels("covariate") == ["x", "y"]
    assert posterior.labels("node_covariate") == ["age"]
    full, nodes = model.edge_probabilities(posterior, **given), list(graph)
    shuffled = {name: given["covariates"][name].iloc[::-1] for name in "yx"}
    other = {"covariates": shuffled, "node_covariates": given["node_covariates"].iloc[::-1]}
    names = [(nodes[3], nodes[9]), (nodes[1], nodes[0])]
    with torch.autocast("cpu", torch.bfloat16):
        found = model.edge_probabilities(posterior, names=names, **other)
    torch.testing.assert_close(found, full[[3, 1], [9, 0]])
    with pytest.raises(ValueError, match="'Borgia' not found"):
        model.edge_probabilities(posterior, names=[("Medici", "Borgia")], **given)
    with pytest.raises(ValueError, match="from 0 to 14"):
        model.edge_probabilities(posterior, [[0, 15]], **given)
    with pytest.raises(ValueError, match="names="):
        model.edge_probabilities(posterior, names, **given)


def test_other_covariates_or_sites_are_refused(named_fit):
    graph, given, posterior = named_fit
    model, changed = Eigenmodel(1), graph.copy()
    changed.remove_edge("Medici", "Albizzi")
    assert posterior.to_arviz(model, graph, **given).log_likelihood["edges"].shape == (1, 1, 105)
    with pytest.raises(ValueError, match="fitted with covariates"):
        posterior.to_arviz(model, graph)
    with pytest.raises(ValueError, match="other edges"):
        model.predictive_check(posterior, changed, **given)
    with pytest.raises(ValueError, match="node_covariates if, and only if"):
        model.edge_probabilities(posterior, covariates=given["covariates"])
    partial = {name: x for name, x in posterior.samples.items() if name != "coefficients"}
    with pytest.raises(ValueError, match="lacks .'coefficients'"):
        model.sample_predictive(Posterior(partial, info=posterior.info))


def test_distance_in_another_order_still_deters_conflict(data_file):
    table = pandas.read_csv(data_file("countries_1990s.csv"))
    conflicts, distance = (
        table.pivot(index="source", columns="target", values=name).fillna(0)
        for name in ("conflicts", "distance")
    )
    conflicts = (conflicts + conflicts.T) > 0
    involved = conflicts.any()
    distance = np.log1p(distance.loc[involved, involved]).iloc[::-1, ::-1]
    posterior = Eigenmodel(1).fit(
        conflicts.loc[involved, involved], covariates=distance, method="vi", seed=0, progress=False
    )
    # Matched by position, it is 0.05. The posterior's standard deviation is 0.1.
    assert posterior.samples["coefficients"].mean().item() == pytest.approx(-1.29, abs=0.1)


@pytest.mark.parametrize("n", [12, 1500])
def test_folds_hide_what_they_score_and_stand_for_all_pairs(n):
    network = Network(networkx.gnm_random_graph(n, 2 * n, seed=0))
    found = list(folds(network, 3, torch.Generator().manual_seed(0)))
    assert sum(fold.weights.sum() for fold in found).item() == pytest.approx(network.num_dyads)
    assert sum(fold.outcomes.sum() for fold in found) == 2 * n
    for training, pairs, outcomes, weights in found:
        assert torch.equal(network._matrix()[*pairs], outcomes)
        assert training._matrix()[*pairs[:, weights == 1]].isnan().all()
        density = training.edges.shape[1] / (training.num_dyads * training._zero_weight)
        assert density == pytest.approx(2 * n / network.num_dyads, rel=0.3 if n < 100 else 0.01)
