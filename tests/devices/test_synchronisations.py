"""The host synchronisations that docs/gpus.md lists, and no others."""

import math
from collections import Counter

import pyro
import pytest
import torch
from pyro.infer import MCMC

from tests.devices.fit_cases import HMC, SHORT_VI, users_model
from tests.devices.inputs import Inputs
from tests.devices.simulator import DEVICE, Simulator
from tests.devices.tensor_cases import every_distribution
from torch_stiefel import infer, models, nn, special, transforms
from torch_stiefel.distributions import MatrixLangevin
from torch_stiefel.infer.density.model_density import ModelDensity

pytestmark = pytest.mark.filterwarnings(
    "ignore::torch_stiefel.ConvergenceWarning", "ignore::torch_stiefel.ApproximationWarning"
)
make = Inputs(DEVICE)


@pytest.fixture
def syncs():
    """A function that counts by kind the synchronisations in a call, after any first uploads."""

    def events(call):
        simulator.syncs.clear()
        call()
        return Counter(simulator.syncs)

    def count(call, beyond=None):
        """With `beyond`, only those that this shorter call does not make."""
        first, found = events(beyond or call), events(call)
        return Counter(sync.kind for sync in (found - first if beyond else found).elements())

    with Simulator().running() as simulator:
        yield count


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "build, expected",
    [
        (lambda base: transforms.CayleyTransform(20, 2, base), {}),
        (lambda base: transforms.GivensTransform(20, 2, base), {}),
        (lambda base: transforms.PolarTransform(20, 2), {"svd": 1}),
        (lambda base: transforms.GrassmannCayleyTransform(20, 2, base), {"svd": 1}),
    ],
    ids=["cayley", "givens", "polar", "grassmann"],
)
def test_maps(syncs, build, expected, dtype):
    make = Inputs(DEVICE, dtype)
    transform = build(make.frames(20, 2))
    x = make.leaf(*transform.inverse_shape((3, 20, 2)))

    def there_and_back():
        frame = transform(x)
        (frame.sum() + transform.log_abs_det_jacobian(x, frame).sum()).backward()
        transform.inv(frame)

    assert syncs(there_and_back) == expected


@pytest.mark.parametrize("chains, p, expected", [(16, 17, 0), (17, 16, 0), (17, 17, 1)])
def test_a_large_batch_of_large_inverses_goes_to_magma(syncs, chains, p, expected):
    transform = transforms.CayleyTransform(20, p)
    x = make.normal(*transform.inverse_shape((chains, 20, p)))
    assert syncs(lambda: transform(x))["lu"] == expected


@pytest.mark.parametrize("size", [(4, 6), (4, 4)])
@pytest.mark.parametrize("method", ["cayley", "givens", "polar"])
def test_layers(syncs, method, size):
    layer, x = nn.StiefelLinear(*size, method=method, **make.like), make.normal(3, 4)
    assert syncs(lambda: layer(x).sum().backward()) == {}


@pytest.mark.parametrize(
    "kappa, n, options, expected",
    [
        ([5.0], 9, {}, {}),
        ([5.0, 2.0], 3, {}, {}),
        ([5.0, 2.0, 1.0], 3, {}, {}),
        ([5.0, 2.0], 9, {"method": "saddlepoint"}, {}),
        ([5.0, 2.0], 9, {}, {"read": 2}),
        ([5e3, 2e3], 9, {}, {"read": 3, "size": 2}),
        ([[5.0, 2.0], [5e3, 2e3]], 9, {}, {"read": 4, "size": 2}),
        ([1.0] * 9, 9, {}, {"read": 3}),
    ],
)
def test_the_normaliser(syncs, kappa, n, options, expected):
    kappa = make.tensor(kappa).requires_grad_()

    def gradient():
        special.log_langevin_normalizer(kappa, n, **options).sum().backward()

    assert syncs(gradient) == expected


def test_densities_synchronise_only_for_factorisations_and_the_exact_normaliser(syncs):
    for one in every_distribution(make, validate_args=False):
        frames = make.frames(*one.event_shape).requires_grad_()
        found = syncs(lambda: (one.log_prob(frames) + frames.sum()).sum().backward())  # noqa: B023
        has_series = hasattr(one, "log_normalizer") and one.n > 3 and one.p > 1
        assert found.pop("read", 0) == 2 * has_series, one
        assert found in ({}, {"svd": 1}, {"eigh": 1}), one


def test_draws_synchronise_for_each_round_of_rejection_and_not_for_each_draw(syncs):
    for one in every_distribution(make, validate_args=False):
        found = syncs(lambda: one.sample((200,)))  # noqa: B023
        rounds = found["size"]  # Each round picks out the proposals that it keeps.
        assert found.total() <= (15 + 5 * rounds if rounds else 1), one
        assert rounds < 50, one


def _problems():
    table, network = make.normal(12, 4), models.Network(make.adjacency(7), **make.like)
    holed = table.clone()
    holed[0, 0] = math.nan
    return {
        "user": (users_model, make.frames(3, 2)),
        "ppca": (models.PPCA(2), table),
        "ppca with holes": (models.PPCA(2), holed),
        "sparse": (models.SparsePPCA(1), table),
        "functional": (models.FunctionalPCA(1), make.normal(6, 12)),
        "eigenmodel": (models.Eigenmodel(1), network),
    }


@pytest.mark.parametrize(
    "name, frames",
    {
        "user": 1,
        "ppca": 1,
        "ppca with holes": 1,
        "sparse": 1,
        "functional": 2,
        "eigenmodel": 1,
    }.items(),
)
def test_a_leapfrog_step_never_synchronises_and_a_draw_only_for_the_polar_map(syncs, name, frames):
    model, data = _problems()[name]
    problem = ModelDensity(model, (getattr(model, "_parse", lambda data: data)(data),), {})
    with pyro.validation_enabled(False), torch.no_grad():
        target, position = problem.start({}, 2)
        calls_polar = name in ("sparse", "functional")  # In the model, on any condition number.
        assert syncs(lambda: target.gradient(position)) == ({"svd": 1} if calls_polar else {})
        found = syncs(lambda: target(position))
        assert found.keys() <= {"svd", "eigh"} and sum(found.values()) == frames


def test_a_draw_in_a_chart_never_synchronises(syncs):
    data = make.frames(3, 2)
    options = HMC | {"anchor": True, "init": {"frame": data}, "num_warmup": 0}

    def run(count):
        infer.sample(users_model, data, **options | {"num_samples": count})

    assert syncs(lambda: run(7), beyond=lambda: run(4)) == {}


@pytest.mark.parametrize(
    "name, batch_size, expected",
    [
        # The order of the rows for a second pass, and for the first again to estimate the ELBO.
        ("ppca", 4, {"upload": 2}),
        ("eigenmodel", None, {}),
    ],
)
def test_variational_steps_do_not_synchronise(syncs, name, batch_size, expected):
    model, data = _problems()[name]
    options = SHORT_VI | ({"batch_size": batch_size} if batch_size else {})
    if name == "eigenmodel":
        options["init"] = {"frame": make.frames(7, 1)}

    def run(count):
        model.fit(data, method="vi", **options | {"max_steps": count})

    assert syncs(lambda: run(4), beyond=lambda: run(1)) == expected


def test_a_geodesic_draw_synchronises_once_beside_its_steps(syncs):
    data = make.frames(3, 2)

    def run(count):
        MCMC(infer.GeodesicHMC(users_model, max_steps=1), count, 0, disable_progbar=True).run(data)

    found = syncs(lambda: run(4), beyond=lambda: run(1))
    assert found["read"] + found["download"] == 3


def test_validation_reads_one_value(syncs):
    frames, parameter = make.frames(3, 2), make.normal(3, 2)
    both = [MatrixLangevin(parameter, validate_args=validate) for validate in (True, False)]
    checked, unchecked = (syncs(lambda one=one: one.log_prob(frames)) for one in both)
    assert checked - unchecked == {"read": 1}
