"""The flips and swaps that are found are exactly a model's, and undoing them undoes a scramble."""

import itertools
import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine

from torch_stiefel.distributions import MatrixLangevin, StiefelUniform, polar_prior
from torch_stiefel.geometry import align_columns, polar
from torch_stiefel.infer.density.model_density import ModelDensity
from torch_stiefel.infer.density.symmetry.alignment import align
from torch_stiefel.infer.density.symmetry.group import column_symmetry
from torch_stiefel.infer.density.symmetry.undo import find_folding, undo_symmetries

pytestmark = pytest.mark.filterwarnings("error::torch_stiefel.ConvergenceWarning")
POSITIVE, REAL, SPIKED = dist.LogNormal(0.0, 1.0), dist.Normal(0.0, 3.0), dist.Laplace(0.0, 3.0)


def frame(name, n, p=2, batch=(), **options):
    return pyro.sample(name, StiefelUniform(n, p, **options).expand(batch).to_event(len(batch)))


def vector(name, family, *shape):
    return pyro.sample(name, family.expand(shape).to_event(len(shape)))


def observe(mean):
    data = torch.arange(1.0, 1 + mean.numel()).square().sin().view(mean.shape)
    pyro.sample("y", dist.Normal(pyro.deterministic("mean", mean), 0.1).to_event(), obs=data)


def completion(family=POSITIVE):
    scaled = pyro.deterministic("scaled", frame("u", 5) * vector("d", family, 2))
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
    observe(frame("u", 5) @ vector("z", SPIKED, 2, 4) + vector("b", REAL, 2) @ torch.eye(2, 4))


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
        lambda: observe(frame("u", 5) @ vector("c", SPIKED, 2, 2) @ frame("v", 4).mT),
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
    # Exactly one of them is in the cell of the folded density, which is weighted by their number.
    draws = {name: value[0] for name, value in samples.items()}
    weights = find_folding(ModelDensity(model, (), {}), draws).log_weight(draws).exp()
    assert weights.count_nonzero() == 1
    assert weights.sum().item() == pytest.approx(count)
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


def test_a_stated_symmetry_sorts_by_its_scale_and_needs_only_some_of_its_sites():
    u, v, d = polar(torch.randn(2, 9, 5, 3)), polar(torch.randn(2, 9, 4, 3)), torch.randn(2, 9, 3)
    symmetry = column_symmetry(3, frames=["u", "v"], scales=["d"])
    aligned = align(symmetry, {"u": u, "v": v, "d": d})
    torch.testing.assert_close((aligned["u"], aligned["d"]), align_columns(u, d))
    product = aligned["u"] * aligned["d"][..., None, :] @ aligned["v"].mT
    torch.testing.assert_close(product, u * d[..., None, :] @ v.mT)
    torch.testing.assert_close(align(symmetry, {"v": v, "d": d})["v"], align_columns(v, d)[0])
    torch.testing.assert_close(align(symmetry, {"d": d}), {"d": aligned["d"]})


def reduced_rank():
    observe(frame("u", 5, 3) @ vector("z", REAL, 3, 4))


def tucker():
    parts = frame("u", 5), frame("v", 4), frame("w", 6, 3), vector("c", REAL, 2, 2, 3)
    observe(torch.einsum("ia,jb,kc,abc->ijk", *parts))


def envelope(inner=False, outer=False, **options):
    """Either part of the frame may have one variance for all its columns."""
    u = frame("u", 5, 5, **options)
    first = vector("a", POSITIVE, 1 if inner else 2).expand(2)
    last = vector("b", POSITIVE, 1 if outer else 3).expand(3)
    covariance = u * torch.cat([first, last]) @ u.mT
    observe(torch.cat([u[:, :2] @ vector("z", REAL, 2, 7), covariance], 1))


def about_a_centre():
    centre = frame("centre", 4)
    u = pyro.sample("u", MatrixLangevin(5 * centre).expand([3]).to_event(1))
    observe(u @ u.mT)


# Each with the sizes of its freely turning blocks, and the number of flips and swaps besides.
GROUPS = {
    "reduced rank": (reduced_rank, [3], 2),
    "tucker": (tucker, [2, 2, 3], 8),
    "about a centre": (about_a_centre, [2], 2),
    "envelope": (envelope, [], 2**5 * 2 * 6),
    "envelope in SO(n)": (lambda: envelope(special=True), [], 2**4 * 2 * 6),
    "round envelope": (lambda: envelope(inner=True), [2], 2**4 * 6),
    "round in both parts": (lambda: envelope(True, True), [2, 3], 4),
    "round in SO(n)": (lambda: envelope(True, True, special=True), [2, 3], 2),
}


def prior_draws(model, count):
    traces = [poutine.trace(model).get_trace() for _ in range(count)]
    names = [*traces[0].stochastic_nodes, "mean"]
    return {name: torch.stack([trace.nodes[name]["value"] for trace in traces]) for name in names}


@pytest.mark.parametrize("kind", GROUPS)
def test_rotations_and_symmetries_of_part_of_a_frame_are_found(kind):
    model, sizes, count = GROUPS[kind]
    density, draws = ModelDensity(model, (), {}), prior_draws(model, 8)
    symmetry = find_folding(density, draws).symmetry
    assert sorted(len(one.blocks[0].columns) for one in symmetry.rotations) == sizes
    orders = [math.factorial(len(one.blocks[0].columns)) for one in symmetry.exchanges]
    assert 2 ** len(symmetry.flips) * math.prod(orders) == count
    aligned = undo_symmetries(density, {name: value[None] for name, value in draws.items()})
    torch.testing.assert_close(aligned["mean"][0], draws["mean"], atol=1e-4, rtol=1e-4)


def test_a_free_rotation_is_undone_in_every_site_that_turns():
    u, z = polar(torch.randn(5, 3)), torch.randn(3, 4)
    turns = StiefelUniform(3, 3).sample((1, 50))
    aligned = undo_symmetries(
        ModelDensity(reduced_rank, (), {}), {"u": u @ turns, "z": turns.mT @ z}
    )
    assert aligned["u"].std(1).max() < 1e-5
    assert aligned["z"].std(1).max() < 1e-5
    torch.testing.assert_close(aligned["u"][0, 0] @ aligned["z"][0, 0], u @ z)


def test_folding_a_free_rotation_keeps_the_integral_and_describes_the_folded_draws():
    def model():
        observe(frame("u", 3) @ vector("z", REAL, 2, 4))

    draws = {"u": StiefelUniform(3, 2).sample((20000,)), "z": REAL.sample((20000, 2, 4))}
    folding = find_folding(ModelDensity(model, (), {}), draws)
    weights = folding.log_weight(draws).exp()
    error = 4.5 / len(weights) ** 0.5
    assert abs(weights.mean() - 1) < error * weights.std()
    expected, found = weights * draws["u"][:, 0, 0] ** 2, folding.folded()["u"][:, 0, 0] ** 2
    assert abs(expected.mean() - found.mean()) < error * (expected.var() + found.var()).sqrt()
