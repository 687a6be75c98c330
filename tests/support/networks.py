"""Small random networks of every kind, and their predictor written plainly."""

import numpy as np
import torch
from pyro import poutine

from torch_stiefel.infer import Posterior
from torch_stiefel.models import BilinearModel, Eigenmodel, Network

KINDS = ("undirected", "directed", "bipartite")
OUTCOMES = {
    "binary": [0, 1],
    "count": [0, 1, 2, 7],
    "ordinal": [-1, 0, 2, 2.5],
    "continuous": [0, -1.3, 0.4, 2.2],
}


def random_problem(
    kind, outcome, n, link="probit", pairs=True, nodes=True, effects=True, zeros=3, dtype=None
):
    """A model of rank 2, a network with unobserved pairs, and moderate values for two chains.

    The kind "reciprocal" is a directed network with reciprocity.
    """
    like, m = {"dtype": dtype or torch.float64}, n + 2 * (kind == "bipartite")
    pool = torch.tensor([*OUTCOMES[outcome], *[0] * zeros, torch.nan], **like)
    matrix, covariates = pool[torch.randint(len(pool), (n, m))], torch.randn(n, m, 2, **like)
    matrix[-1, : len(OUTCOMES[outcome])] = pool[: len(OUTCOMES[outcome])]
    tables = torch.randn(n, 1, **like), torch.randn(m, 2, **like)
    if kind == "undirected":
        matrix, tables = matrix.tril(-1) + matrix.tril(-1).T, tables[1]
        covariates = (covariates + covariates.transpose(0, 1)) / 2
    network = Network(
        matrix, covariates=covariates if pairs else None, node_covariates=tables if nodes else None
    )
    link = link if outcome in ("binary", "ordinal") else "probit"
    model = Eigenmodel if kind == "undirected" else BilinearModel
    options = {"reciprocity": True} if kind == "reciprocal" else {"link": link}
    model = model(2, outcome=outcome, node_effects=effects, **options)
    values = {}
    for name, site in poutine.trace(model).get_trace(network).iter_stochastic_nodes():
        if name.endswith("frame"):
            values[name] = site["fn"].sample((2,))
        elif name == "reciprocity":
            values[name] = torch.tensor([0.8, -0.6], **like)
        elif name != "dyads":
            noise = torch.randn(2, *site["value"].shape, **like) / 3
            values[name] = noise if site["fn"].support.check(-noise.abs()).all() else noise.exp()
    return model, network, values


def as_posterior(model, network, values):
    posterior = Posterior(
        {name: x[None] for name, x in values.items()}, info=model._identity(network)
    )
    return model._finish(posterior, network)


def plain_predictor(draw, network):
    """The whole matrix, from one draw of NumPy arrays."""
    if "frame" in draw:
        total, sides = draw["frame"] * draw["eigenvalues"] @ draw["frame"].T, ("node", "node")
    else:
        total = draw["left_frame"] * draw["singular_values"] @ draw["right_frame"].T
        sides = "sender", "receiver"
    offsets = [
        draw.get(f"{side}_effects", 0) + table.values.cpu().numpy() @ draw[f"{side}_coefficients"]
        for side, table in zip(sides, network._node_covariates, strict=True)
    ]
    explained = network.covariates.cpu().numpy() @ draw["coefficients"]
    return total + draw["intercept"] + np.add.outer(*offsets) + explained
