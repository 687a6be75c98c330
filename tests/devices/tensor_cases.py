"""Cases for geometry, maps, special functions, distributions and layers."""

import pyro
import pyro.distributions as dist
import torch
from torch.distributions import biject_to, kl_divergence, transform_to

from tests.devices.inputs import case, with_gradient
from torch_stiefel import constraints, distributions, geometry, nn, special, transforms

METHODS = ("polar", "cayley", "givens")


@case("polar", "principal_angles", "align_columns", "log_volume")
@case("angles_to_frame", "frame_to_angles")
def frames(make):
    x, angles = make.leaf(2, 5, 2), make.leaf(2, 7)
    return (
        with_gradient(geometry.polar(x) * geometry.log_volume(5, 2), x),
        geometry.principal_angles(make.frames(5, 2), make.frames(3, 5, 1)),
        geometry.align_columns(make.frames(4, 5, 2), make.normal(4, 2)),
        with_gradient(geometry.angles_to_frame(angles, 5, 2), angles),
        geometry.frame_to_angles(make.rotations(2)),
    )


@case("quaternion_to_rotation", "rotation_to_quaternion", "complete_rotation")
@case("euler_to_rotation", "rotation_to_euler")
def rotations(make):
    given = make.rotations(2)
    return (
        geometry.quaternion_to_rotation(geometry.rotation_to_quaternion(given)),
        geometry.euler_to_rotation(geometry.rotation_to_euler(given)),
        geometry.complete_rotation(given[..., :2]),
    )


@case("varimax", needs_values=True)
def simple_structure(make):
    return geometry.varimax(make.normal(2, 5, 3), num_starts=2)


@case("valid_frames", needs_values=True)
def validity(make):
    return geometry.valid_frames(make.rotations(3), special=True)


def _through(transform, make):
    x = make.leaf(*transform.inverse_shape((2, transform.n, transform.p)))
    frame = transform(x)
    total = frame.sum((-2, -1)) + transform.log_abs_det_jacobian(x, frame)
    return with_gradient(total, x), transform.inv(frame.detach())


@case("PolarTransform", "CayleyTransform", "GivensTransform", "GrassmannCayleyTransform")
def maps(make):
    charts = transforms.CayleyTransform, transforms.GivensTransform
    chosen = [transforms.PolarTransform(5, 2), transforms.PolarTransform(3, 3, special=True)]
    chosen += [chart(3, 3) for chart in charts]
    chosen += [
        chart(20, 2, make.frames(20, 2)) for chart in (*charts, transforms.GrassmannCayleyTransform)
    ]
    return [_through(transform, make) for transform in chosen]


@case("autograd_log_jacobian")
def jacobian(make):
    return transforms.autograd_log_jacobian(transforms.CayleyTransform(3, 2), make.normal(2, 3))


@case("stiefel", "special_orthogonal")
def supports(make):
    return [
        support.check(registry(support)(make.normal(2, 3, 3)))
        for support in (constraints.stiefel(3, 3), constraints.special_orthogonal(3))
        for registry in (biject_to, transform_to)
    ]


@case("log_bessel_i", "log_bingham_normalizer", "log_langevin_normalizer", "log_fisher_normalizer")
def normalisers(make):
    x = make.leaf(2, 6)
    values = [special.log_bessel_i(order, x.exp()) for order in (0.5, 40)]
    values += [special.log_bingham_normalizer(x[:, :n]) for n in (3, 6)]
    values += [special.log_fisher_normalizer(x[:, :n]) for n in (2, 3, 4)]
    values += [special.log_langevin_normalizer(x[:, :p], n) for n, p in [(4, 1), (3, 2), (3, 3)]]
    values += [special.log_langevin_normalizer(scale * x[:, :2], 5) for scale in (1, 1e3)]
    for method in ("saddlepoint", "asymptotic"):
        values.append(special.log_langevin_normalizer(x.exp(), 8, method=method))
        values.append(special.log_fisher_normalizer(x.exp(), method=method))
    return values, with_gradient(sum(value.sum() for value in values), x)


@case("log_matrix_bingham_normalizer", needs_values=True)
def matrix_bingham_normaliser(make):
    x, weights = make.leaf(2, 4), make.tensor([2.0, 1.0])
    return [
        with_gradient(special.log_matrix_bingham_normalizer(x, weights, method=method), x)
        for method in ("auto", "saddlepoint")
    ]


def every_distribution(make, **options):
    """One of each, and of each kind that takes a path of its own."""
    quadratic, weights = make.covariance(4), make.tensor([2.0, 1.0])
    return [
        distributions.StiefelUniform(4, 2, **make.like, **options),
        distributions.StiefelUniform(3, 3, special=True, **make.like, **options),
        distributions.GrassmannUniform(4, 2, **make.like, **options),
        distributions.MatrixLangevin(make.normal(2, 4, 1), **options),
        distributions.MatrixLangevin(make.normal(2, 3, 2), **options),
        distributions.MatrixLangevin.from_concentration(make.frames(4, 2), weights, **options),
        distributions.MatrixFisher(make.normal(3, 3), **options),
        distributions.MatrixFisher(make.normal(4, 4), **options),
        distributions.Bingham(quadratic, **options),
        distributions.MatrixBingham(quadratic, weights, num_sweeps=1, **options),
        distributions.BinghamLangevin(quadratic, weights[:1], make.normal(4, 1), **options),
        distributions.BinghamLangevin(
            quadratic, weights, make.normal(4, 2), num_sweeps=1, **options
        ),
        distributions.MatrixAngularGaussian(quadratic, 2, **options),
        distributions.CayleyNormal(make.frames(4, 2), 0.3, factor=make.normal(5, 1), **options),
    ]


@case("StiefelUniform", "GrassmannUniform", "MatrixLangevin", "MatrixFisher", "Bingham")
@case("MatrixBingham", "BinghamLangevin", "MatrixAngularGaussian", "CayleyNormal")
@case("FrameDistribution")
def densities(make):
    chosen = every_distribution(make, validate_args=False)
    assert all(isinstance(one, distributions.FrameDistribution) for one in chosen)
    results = [one.log_prob(make.frames(3, 1, *one.event_shape)) for one in chosen]
    return results, [one.rsample((2,)) for one in chosen if one.has_rsample]


@case(needs_values=True)
def draws_and_moments(make):
    results = []
    for one in every_distribution(make):
        draws = one.sample((2,))
        results += [draws, one.log_prob(draws)]
        if hasattr(one, "gibbs_sweep"):
            results.append(one.gibbs_sweep(draws))
        for name in ("mean", "mode", "variance", "entropy", "concentration", "log_normalizer"):
            try:
                value = getattr(one, name, None)
                results.append(value() if callable(value) else value)
            except NotImplementedError:
                continue
    fisher = distributions.MatrixFisher(make.normal(3, 3))
    return (
        results,
        kl_divergence(fisher, distributions.MatrixFisher.from_bingham(fisher.to_bingham())),
        distributions.MatrixLangevin(make.normal(4, 3), sampler="gibbs", num_sweeps=1).sample((2,)),
    )


@case("VonMisesFisher", needs_values=True)
def directions(make):
    kappa, loc = make.leaf(2), make.frames(2, 4, 1)[..., 0]
    one, other = (
        distributions.VonMisesFisher(loc, kappa.exp()),
        distributions.VonMisesFisher(loc[0], 2.0),
    )
    draws = one.rsample((3,))
    moments = one.mean, one.entropy(), kl_divergence(one, other)
    return with_gradient(draws, kappa), one.log_prob(draws), moments


@case("polar_prior", "normal_gamma_prior", "correlated_rows_prior")
@case("givens_prior", "horseshoe_prior")
def priors(make):
    def model():
        normal = dist.Normal(make.tensor(0.0), make.tensor(1.0))
        return (
            distributions.polar_prior("a", normal.expand([4, 2])),
            distributions.normal_gamma_prior("b", 4, 2, **make.like),
            distributions.correlated_rows_prior("c", make.normal(4, 3), 2),
            distributions.givens_prior("d", 4, 2, normal),
            distributions.horseshoe_prior("e", 4, 2, **make.like),
        )

    with pyro.validation_enabled(False):
        trace = pyro.poutine.trace(model).get_trace()
        return trace.nodes["_RETURN"]["value"], trace.log_prob_sum()


def _trained(layer, make):
    if not make.trains:
        return layer.weight.clone(), nn.log_jacobian(layer), nn.reanchor(layer), nn.freeze(layer)
    x = make.normal(3, 4)
    optimizer = torch.optim.SGD(layer.parameters(), lr=0.1)
    (layer(x).sum() + nn.log_jacobian(layer)).backward()
    optimizer.step()
    return nn.reanchor(layer, optimizer)(x), nn.freeze(layer)


@case("StiefelLinear", "orthogonal", "log_jacobian", "reanchor", "freeze")
@case("Cayley", "Givens", "Polar")
def layers(make):
    chosen = [nn.StiefelLinear(4, 6, method=method, **make.like) for method in METHODS]
    chosen.append(nn.orthogonal(torch.nn.Linear(4, 4, **make.like), blocks=2))
    for frame_map in (nn.Cayley, nn.Givens, nn.Polar):
        layer = torch.nn.Linear(4, 2, **make.like)
        torch.nn.utils.parametrize.register_parametrization(layer, "weight", frame_map())
        chosen.append(layer)
    return [_trained(layer, make) for layer in chosen]


@case("low_rank", "singular_values", "tie", "plain_state_dict")
def low_rank_layers(make):
    layer = nn.low_rank(torch.nn.Linear(4, 6, **make.like), 2, bounds=(0, 1))
    tied = nn.tie(torch.nn.Linear(4, 6, **make.like), layer)
    if make.trains:
        tied(make.normal(3, 4)).sum().backward()
    return tied.weight.clone(), nn.singular_values(layer), nn.plain_state_dict(layer)


@case("constrain", "rotate", "Rotation")
def whole_networks(make):
    network = torch.nn.Sequential(*(torch.nn.Linear(4, 4, **make.like) for _ in range(4)))
    nn.constrain(network, ["0", "1"])
    assert isinstance(nn.rotate([network[3]], [network[2]], blocks=2), nn.Rotation)
    if make.trains:
        network(make.normal(3, 4)).sum().backward()
    return nn.freeze(network)


@case("constrain_adapters")
def adapters(make):
    layer = torch.nn.Module()  # As PEFT lays one out.
    layer.lora_A, layer.lora_B = (
        torch.nn.ModuleDict({"default": torch.nn.Linear(*sides, bias=False, **make.like)})
        for sides in ((4, 2), (2, 3))
    )
    return nn.constrain_adapters(layer).lora_A["default"].weight.clone(), layer


@case("set_prior")
def bayesian_layer(make):
    layer = nn.StiefelLinear(2, 4, **make.like)
    nn.set_prior(layer, distributions.StiefelUniform(4, 2, **make.like))
    with pyro.validation_enabled(False):
        return layer(make.normal(3, 2)) if make.trains else layer.weight


@case("to_geoopt", "from_geoopt")
def riemannian_layer(make):
    layer = nn.to_geoopt(nn.StiefelLinear(4, 2, **make.like))
    return layer(make.normal(3, 4)) if make.trains else None, nn.from_geoopt(layer)
