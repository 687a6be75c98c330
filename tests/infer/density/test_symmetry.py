"""The flips and swaps that are found are exactly a model's, and undoing them undoes a scramble."""

import itertools

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine

from torch_stiefel.distributions import MatrixLangevin, StiefelUniform, polar_prior
from torch_stiefel.geometry import polar
from torch_stiefel.infer.density.model_density import ModelDensity
from torch_stiefel.infer.density.symmetry import undo_symmetries

pytestmark = pytest.mark.filterwarnings("error::torch_stiefel.ConvergenceWarning")
POSITIVE, REAL = dist.LogNormal(0.0, 1.0), dist.Normal(0.0, 3.0)


def frame(name, n, p=2, batch=(), **options):
    return pyro.sample(name, StiefelUniform(n, p, **options).expand(batch).to_event(len(batch)))


def vector(name, law, *shape):
    return pyro.sample(name, law.expand(shape).to_event(len(shape)))


def observe(mean):
    data = torch.arange(1.0, 1 + mean.numel()).square().sin().view(mean.shape)
    pyro.sample("y", dist.Normal(pyro.deterministic("mean", mean), 0.1).to_event(), obs=data)


def completion(law=POSITIVE):
    scaled = pyro.deterministic("scaled", frame("u", 5) * vector("d", law, 2))
    observe(scaled @ frame("v", 4).mT)


def tilted():
    u = pyro.sample("u", MatrixLangevin(0.01 * torch.eye(5, 2) * torch.tensor([1.0, 0.0])))
    observe(u * vector("d", POSITIVE, 2) @ frame("v", 4).mT)


def rotated():
    u = frame("u", 3, 3, special=True)
    observe(u * vector("d", POSITIVE, 3) @ u.mT)


def groups(scales):
    u = frame("u", 4, batch=(2,))
    observe(u * vector("d", POSITIVE, *scales).unsqueeze(-2) @ u.mT)


def hidden_frame():
    u = polar_prior("u", REAL.expand([5, 2]))
    observe(u * vector("d", REAL, 2) @ u.mT)


def bystander():
    observe(frame("u", 5) @ vector("z", REAL, 2, 4) + vector("b", REAL, 2) @ torch.eye(2, 4))


# Each with the number of signed permutations of columns that it cannot see, and their sites.
MODELS = {
    "completion": (completion, 8, "u d v"),
    "signed scales": (lambda: completion(REAL), 32, "u d v"),
    "priors differ a little": (
        lambda: completion(dist.Gamma(torch.tensor([2, 2.01]), 1.0)),
        4,
        "u d v",
    ),
    "one column is tilted": (tilted, 2, "u d v"),
    "rotation": (rotated, 24, "u d"),
    "groups with their own scales": (lambda: groups((2, 2)), 64, "u d"),
    "groups that share scales": (lambda: groups((2,)), 32, "u d"),
    "hidden frame": (hidden_frame, 8, "u_matrix d"),
    "scores and a bystander": (bystander, 8, "u z b"),
    "core": (
        lambda: observe(frame("u", 5) @ vector("c", REAL, 2, 2) @ frame("v", 4).mT),
        64,
        "u c v",
    ),
    "rank one": (
        lambda: observe(frame("u", 5, 1) * vector("z", REAL, 3) * vector("d", REAL)),
        4,
        "u z d",
    ),
    "none": (lambda: observe(frame("u", 5) * vector("d", POSITIVE, 2)), 1, "u d"),
}


def signed_permutations(p):
    orders = [torch.eye(p)[list(order)] for order in itertools.permutations(range(p))]
    signs = torch.tensor(list(itertools.product([1.0, -1.0], repeat=p)))
    return torch.stack([order * sign for order in orders for sign in signs])


def images(name, value):
    """A site's value under all signed permutations of its columns, entry by entry."""
    if (name == "z" and value.dim() == 1) or value.dim() == 0:
        return torch.stack([value, -value])
    if name == "z":
        return signed_permutations(2) @ value
    if name == "c":
        return (
            (signed_permutations(2)[:, None] @ value @ signed_permutations(2))
            .flatten(0, 1)
            .unique(dim=0)
        )
    if value.dim() == (2 if name == "d" else 3):
        return torch.stack(
            [*map(torch.stack, itertools.product(*(images(name, x) for x in value)))]
        )
    return value @ signed_permutations(value.shape[-1])


def orbit(model, names):
    """By brute force, all that have the density of one draw."""
    trace = poutine.trace(model).get_trace()
    sets = [images(name, trace.nodes[name]["value"]) for name in names]
    grid = torch.cartesian_prod(*(torch.arange(len(one)) for one in sets))
    values = {name: one[index] for name, one, index in zip(names, sets, grid.T, strict=True)}

    def evaluate(values):
        nodes = poutine.trace(poutine.condition(model, values)).get_trace().nodes
        sites = {name: node for name, node in nodes.items() if node["type"] == "sample"}
        terms = [node["fn"].log_prob(node["value"]).sum() for node in sites.values()]
        inside = [sites[name]["fn"].support.check(values[name]).all() for name in names]
        found = {name: node["value"] for name, node in sites.items() if name != "y"}
        return torch.stack(terms), torch.stack(inside).all(), found

    with pyro.validation_enabled(False):
        terms, is_inside, found = torch.func.vmap(evaluate)(values)
        own = evaluate({name: trace.nodes[name]["value"] for name in names})[0]
    is_same = is_inside & torch.isclose(terms, own, rtol=1e-5, atol=0).all(1)
    return {name: value[is_same][None] for name, value in found.items()}


@pytest.mark.parametrize("kind", MODELS)
def test_all_draws_that_the_model_cannot_tell_apart_become_one(kind):
    model, count, names = MODELS[kind]
    samples = orbit(model, names.split())
    assert samples["mean"].shape[1] == count
    untouched = {name: value.clone() for name, value in samples.items()}
    aligned = undo_symmetries(ModelDensity(model, (), {}), samples)
    torch.testing.assert_close(samples, untouched)
    assert (aligned is samples) == (count == 1)
    # All are one draw of the orbit, so nothing was changed that the model can see.
    first = {name: value[:, :1].expand_as(value) for name, value in aligned.items()}
    torch.testing.assert_close(aligned, first, atol=1e-4, rtol=1e-4)
    gaps = sum((samples[x] - first[x]).reshape(count, -1).abs().sum(1) for x in samples)
    assert gaps.min() < 1e-3


@pytest.mark.parametrize("scales, noise", [([5.0, 1.0], 0.5), ([2.0, 2.0], 0.02)])
def test_columns_are_sorted_by_scale_unless_their_directions_say_more(scales, noise):
    u, v = (polar(torch.eye(n, 2) + noise * torch.randn(1, 200, n, 2)) for n in (5, 4))
    d = torch.tensor(scales) * (0.1 * torch.randn(1, 200, 2)).exp()
    mix = signed_permutations(2)[torch.randint(8, (200,))]
    scrambled = {"u": u @ mix, "d": (d.unsqueeze(-2) @ mix.abs()).squeeze(-2), "v": v @ mix}
    aligned = undo_symmetries(ModelDensity(completion, (), {}), scrambled)
    order = d.mean((0, 1)).argsort(descending=True)
    torch.testing.assert_close(aligned["d"], d[..., order])
    torch.testing.assert_close(aligned["u"].abs(), u[..., order].abs())
