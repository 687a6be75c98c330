"""Layers whose weights stay orthonormal under any optimiser. Importing this never imports Pyro."""

from torch_stiefel.nn.adapters import constrain_adapters
from torch_stiefel.nn.bayesian import set_prior
from torch_stiefel.nn.checkpoints import plain_state_dict
from torch_stiefel.nn.factored import low_rank, singular_values
from torch_stiefel.nn.layers import StiefelLinear, orthogonal
from torch_stiefel.nn.maps import Cayley, Givens, Polar
from torch_stiefel.nn.riemannian import from_geoopt, to_geoopt
from torch_stiefel.nn.rotations import Rotation, rotate
from torch_stiefel.nn.targets import constrain
from torch_stiefel.nn.ties import tie
from torch_stiefel.nn.training import freeze, log_jacobian, reanchor

__all__ = [
    "Cayley",
    "Givens",
    "Polar",
    "Rotation",
    "StiefelLinear",
    "constrain",
    "constrain_adapters",
    "freeze",
    "from_geoopt",
    "log_jacobian",
    "low_rank",
    "orthogonal",
    "plain_state_dict",
    "reanchor",
    "rotate",
    "set_prior",
    "singular_values",
    "tie",
    "to_geoopt",
]
