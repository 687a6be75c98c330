"""What all ready models do alike: predict, score, draw from the prior, and refuse strangers."""

import functools

import networkx
import pytest
import torch
from pyro import poutine
from torch.testing import assert_close

from tests.support.components import spiked_rows
from tests.support.montecarlo import assert_mean
from tests.support.orientations import uniform_frames
from torch_stiefel import infer, models
from torch_stiefel.distributions import MatrixLangevin

pytestmark = pytest.mark.filterwarnings("ignore::torch_stiefel.ConvergenceWarning")
QUICK = {"num_warmup": 0, "num_samples": 2, "num_chains": 2, "seed": 0, "progress": False}


class Changed(models.LangevinModel):
    def __call__(self, frames):
        super().__call__(frames)


# For each observed site, models of its data that must not be taken for one another.
MODELS = {
    "data": [
        models.PPCA(2),
        models.PPCA(1),
        models.PPCA(2, center=False),
        models.PPCA(2, noise="diagonal"),
        models.SparsePPCA(2),
        models.FunctionalPCA(2),
    ],
    "frames": [Changed(), models.LangevinModel(free_axes=True), models.LangevinMixture()],
    "edges": [models.Eigenmodel(1), models.Eigenmodel(2), models.Eigenmodel(1, link="logit")],
}
CASES = [("data", 0), ("data", 3), ("data", 4), ("data", 5), ("edges", 0)]
CASES += [("frames", index) for index in range(3)]


@functools.cache
def fitted(site, index):
    torch.manual_seed(0)
    if site == "edges":
        graph = networkx.florentine_families_graph()
        data = torch.as_tensor(networkx.to_numpy_array(graph))
    else:
        data = spiked_rows(9, 6, [4.0])[0] if site == "data" else uniform_frames(6, 3, 2)
    model = MODELS[site][index]
    is_sampled = site == "frames" and index
    options = QUICK if is_sampled else {"method": "map", "max_steps": 3, "progress": False}
    return model, data, model.fit(data, **options)


@pytest.mark.parametrize(("site", "index"), CASES)
def test_predictions_and_likelihoods_are_those_of_the_pyro_code(site, index):
    model, data, posterior = fitted(site, index)
    exported = posterior.to_arviz(model, data)
    pointwise, new = posterior.log_likelihood(model, data)[site], posterior.predict(model, data)
    assert_close(data.new_tensor(exported.log_likelihood[site].values), pointwise)
    assert exported.posterior_predictive[site].shape == new[site].shape
    prior = infer.sample_prior(model, data, num_samples=2).samples
    assert prior[site].shape[2:] == new[site].shape[2:] == exported.observed_data[site].shape
    if isinstance(model, models.LangevinMixture):  # Its draws are not of the truncated Pyro code.
        assert_close(
            pointwise.exp().mean((0, 1)).log(), model.log_predictive_density(posterior, data)
        )
    else:
        last = {name: draws[-1] for name, draws in posterior.pooled().items()}
        node = poutine.trace(poutine.condition(model, last)).get_trace(data).nodes[site]
        assert_close(pointwise[-1, -1], node["fn"].log_prob(node["value"]))


@pytest.mark.parametrize("site", list(MODELS))
def test_another_model_and_other_data_are_refused(site):
    model, data, posterior = fitted(site, 0 if site != "frames" else 1)
    own_method = {"data": "transform", "frames": "log_predictive_density"}.get(site)
    for other in (one for one in MODELS[site] if one is not model):
        # A posterior of release 0.1.0 has nothing but its sites to go by, and they may not differ.
        is_alike = isinstance(other, models.SparsePPCA) or getattr(other, "link", "") == "logit"
        for given in [posterior] + [infer.Posterior(posterior.samples)] * (not is_alike):
            with pytest.raises(ValueError, match="fitted|site|rank"):
                getattr(other, own_method)(given, data) if own_method else other.edge_probabilities(
                    given
                )
            for method in (given.predict, given.log_likelihood, given.to_arviz):
                with pytest.raises(ValueError, match="fitted|site|rank"):
                    method(other, data)
    with pytest.raises(ValueError, match="fitted to other"):
        posterior.to_arviz(model, data.flip(0, 1))


def test_a_mixtures_prior_draws_come_from_its_clusters():
    modes, kappa = uniform_frames(2, 3, 2), torch.tensor([[9.0, 5], [20, 7]]).double()
    given = {"sticks": kappa.new_tensor([0.3]), "frame": modes, "concentration": kappa}
    model = poutine.condition(models.LangevinMixture(max_clusters=2), given)
    drawn = poutine.trace(model).get_trace(modes).nodes["frames"]["fn"].sample((1000,))
    means = MatrixLangevin(modes * kappa.unsqueeze(-2)).mean
    assert_mean(drawn.flatten(0, 1), 0.3 * means[0] + 0.7 * means[1])
