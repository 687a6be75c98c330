"""The calls that wrote a release's files, and that must open them in every later release.

They use public names alone. Add cases, but change none: the stored files belong to them.
"""

import networkx as nx
import pyro
import pyro.distributions as dist
import torch

from torch_stiefel import distributions, infer, models, nn, stats, transforms

LAYER_METHODS = ("cayley", "cholesky", "givens", "polar")


def wave(*shape):
    """Irregular numbers that depend on no random generator."""
    index = torch.arange(1, 1 + torch.Size(shape).numel(), dtype=torch.float64)
    return (index.square() * 0.7).sin().reshape(shape)


def table():
    return 3 * wave(40, 2) @ wave(2, 6) + wave(41, 6)[1:]


def frames():
    left, _, right = torch.linalg.svd(torch.eye(3, 2) + 0.3 * wave(25, 3, 2), full_matrices=False)
    return left @ right


def karate_club():
    return torch.from_numpy(nx.to_numpy_array(nx.karate_club_graph(), weight=None))


def own_model(data):
    frame = pyro.sample("frame", distributions.StiefelUniform(3, 2, dtype=torch.float64))
    noise = pyro.sample("noise", dist.LogNormal(data.new_zeros(()), 1.0))
    with pyro.plate("rows", len(data)):
        pyro.sample("data", dist.Normal(frame, noise).to_event(2), obs=data)


def layer(method):
    return nn.orthogonal(torch.nn.Linear(3, 7, dtype=torch.float64), method=method)


def guide():
    return infer.AutoStiefelNormal(own_model, rank=2)


_HMC = {"num_warmup": 150, "num_samples": 120, "num_chains": 2, "checkpoint_every": 40}
_VI = {"method": "vi", "num_samples": 100, "checkpoint_every": 20}
_RUNS = {
    "own_hmc": lambda **more: infer.sample(own_model, frames(), **_HMC, **more),
    "ppca_hmc": lambda **more: models.PPCA(2).fit(table(), **_HMC, **more),
    "network_hmc": lambda **more: models.Eigenmodel(1).fit(karate_club(), **_HMC, **more),
    "ppca_vi": lambda **more: models.PPCA(2).fit(table(), **_VI, **more),
    "network_vi": lambda **more: models.Eigenmodel(1).fit(karate_club(), **_VI, **more),
}
RUNS = tuple(_RUNS)


def run(name, checkpoint):
    return _RUNS[name](checkpoint=checkpoint, seed=3, progress=False)


def laws():
    square = wave(3, 3) @ wave(3, 3).mT + torch.eye(3)
    weights = torch.tensor([2.0, 1.0], dtype=torch.float64)
    return {
        "uniform": distributions.StiefelUniform(3, 2, dtype=torch.float64),
        "langevin": distributions.MatrixLangevin(4 * wave(3, 2)),
        "matrix_bingham": distributions.MatrixBingham(square, weights),
        "angular_gaussian": distributions.MatrixAngularGaussian(square, 2),
        "cayley_normal": distributions.CayleyNormal(frames()[0], 0.3 + wave(3).abs()),
    }


def maps():
    return {
        "cayley": transforms.CayleyTransform(3, 2, frames()[0]),
        "givens": transforms.GivensTransform(3, 2, frames()[0]),
        "polar": transforms.PolarTransform(3, 2),
    }


def ready_models():
    """Each with its data."""
    return {
        "eigenmodel": (models.Eigenmodel(1), karate_club()),
        "ppca": (models.PPCA(2), table()),
        "sparse_ppca": (models.SparsePPCA(2), table()),
        "functional_pca": (models.FunctionalPCA(1), table()),
        "langevin_model": (models.LangevinModel(), frames()),
        "langevin_mixture": (models.LangevinMixture(), frames()),
    }


def other_results(langevin_posterior):
    model = models.LangevinModel()
    return {
        "summary": langevin_posterior.summary(),
        "cones": model.credible_cones(langevin_posterior),
        "check": model.predictive_check(langevin_posterior, frames(), num_samples=20, seed=0),
        "network": models.Network(karate_club()),
        "truncated": models.TruncatedExponential(torch.tensor(0.5), torch.tensor(1.0)),
        "reparam": infer.StiefelReparam("cayley"),
        "langevin_fit": stats.fit_langevin(frames()),
        "rayleigh": stats.rayleigh_test(frames()),
    }


def prediction(name, model, posterior, data):
    """One number or tensor that a ready model computes from a posterior."""
    if name == "eigenmodel":
        return model.edge_probabilities(posterior)
    return model.log_predictive_density(posterior, data)
