"""Summaries of a network's shape, which a model should be able to reproduce."""

import torch
from torch import Tensor

from torch_stiefel.infer.density.tuned import Values


def shape_statistics(edges: Tensor, kind: str) -> Values:
    """Each of shape (networks,), for float64 matrices (networks, n, m) of 0 and 1."""
    degrees = {"out_degree": edges.sum(-1), "in_degree": edges.sum(-2)}
    if kind == "undirected":
        degrees = {"degree": degrees["out_degree"]}
    found = {"edges": edges.sum((-2, -1)) / (2 if kind == "undirected" else 1)}
    for name, counts in degrees.items():
        found |= {f"{name}_sd": counts.std(-1, correction=0), f"max_{name}": counts.amax(-1)}
    if kind == "bipartite":  # It has no triangles.
        narrow = edges if edges.shape[-2] <= edges.shape[-1] else edges.mT
        shared = torch.tril(narrow @ narrow.mT, -1)
        return found | {"four_cycles": (shared * (shared - 1)).sum((-2, -1)) / 2}
    closed = ((edges @ edges) * edges).sum((-2, -1))
    if kind == "undirected":
        return found | {"triangles": closed / 6}
    return found | {"triangles": closed, "mutual_pairs": (edges * edges.mT).sum((-2, -1)) / 2}
