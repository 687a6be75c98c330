"""Sizes, coverages and powers by simulation.

The large-sample statistics are simulated in one batch, and the public functions are checked to
return those same statistics. The resampling versions are simulated through the public functions.
"""

import pytest
import torch
from pytest import approx
from scipy.stats import chi2, norm

from tests.support.orientations import (
    assert_rate,
    dirichlet_quaternions,
    uniform_frames,
    vectorcardiogram,
)
from torch_stiefel import stats
from torch_stiefel.geometry.quaternions import quaternion_to_rotation, rotation_to_quaternion
from torch_stiefel.stats.inertia import Inertia
from torch_stiefel.stats.location import pooled_statistic, separate_statistic
from torch_stiefel.stats.shape import bipolarity_score
from torch_stiefel.stats.uniformity import rayleigh_df, rayleigh_statistic

REPEATS, COUNT = 1000, 200
ELLIPTIC, ROUND, WIDE = (12, 1.5, 0.8, 0.4), (20, 0.5, 0.5, 0.5), (4, 0.5, 0.5, 0.5)


def draw(weights, *shape):
    """Quaternions whose pole is the identity rotation and whose axes are the coordinate axes."""
    return dirichlet_quaternions(shape or (REPEATS, COUNT), weights).roll(-1, -1)


def rotations(weights, count):
    return quaternion_to_rotation(draw(weights, count))


def turned(quaternions, angle):
    turn = quaternion_to_rotation(quaternions.new_tensor([angle / 2, 0, 0, 1]))
    return rotation_to_quaternion(turn @ quaternion_to_rotation(quaternions))


def identity(size=3):
    return torch.eye(size, dtype=torch.float64)


def check(null, alternative, public):
    """The size is 5%, the power is high, and `public` is the test on the first null sample."""
    assert public.statistic == approx(null[0].item())
    assert public.pvalue == approx(chi2.sf(public.statistic, public.df))
    critical = chi2.ppf(0.95, public.df)
    assert_rate(null > critical, 0.05)
    assert (alternative > critical).double().mean() > 0.8


def test_one_sample():
    sample, pole = draw(ELLIPTIC), identity(4)[3]
    public = stats.one_sample_test(quaternion_to_rotation(sample[0]), identity())
    inertia = Inertia.of(sample)
    check(inertia.pole_statistic(pole), inertia.pole_statistic(turned(pole, 0.25)), public)


@pytest.mark.parametrize("sizes", [(80, 120), (50, 50, 50, 50)])
@pytest.mark.parametrize("equal_spread", [True, False])
def test_several_samples(sizes, equal_spread):
    statistic = pooled_statistic if equal_spread else separate_statistic
    # Without pooling, each sample must estimate its own spread, so each has N observations.
    sizes = sizes if equal_spread else [COUNT] * len(sizes)
    first = draw(ELLIPTIC if equal_spread else ROUND, REPEATS, sizes[0])
    others = [draw(ELLIPTIC, REPEATS, size) for size in sizes[1:]]
    public = stats.k_sample_test(
        *(quaternion_to_rotation(sample[0]) for sample in (first, *others)),
        equal_spread=equal_spread,
    )
    shifted = [turned(first[:100], 0.6), *(sample[:100] for sample in others)]
    check(statistic([first, *others]), statistic(shifted), public)


def test_matched_pairs():
    subjects = uniform_frames(1, COUNT, 3, 3, special=True)
    first = quaternion_to_rotation(draw(ROUND)) @ subjects
    second = quaternion_to_rotation(draw(ELLIPTIC)) @ subjects
    turns = rotation_to_quaternion(second @ first.mT)
    null, shifted = (
        Inertia.of(sample).pole_statistic(identity(4)[3])
        for sample in (turns, turned(turns[:100], 0.3))
    )
    check(null, shifted, stats.paired_test(first[0], second[0]))


def test_spherical_symmetry():
    sample = draw(ROUND)
    public = stats.spherical_symmetry_test(quaternion_to_rotation(sample[0]))
    unequal = Inertia.of(draw((20, 0.7, 0.5, 0.35), 100, COUNT))
    check(Inertia.of(sample).symmetry_statistic(), unequal.symmetry_statistic(), public)


def test_bipolarity():
    # With a weak second singular value the statistic is skewed, and the test conservative.
    skewed = bipolarity_score(Inertia.of(draw((6, 4, 2.5, 0.5))))
    assert (skewed > norm.ppf(0.95)).double().mean() < 0.05
    assert_rate(skewed < norm.ppf(0.05), 0.05)
    sample = draw((1.5, 1, 0.625, 0.125))
    scores = bipolarity_score(Inertia.of(sample))
    assert_rate(scores > norm.ppf(0.95), 0.05)
    assert_rate(scores < norm.ppf(0.05), 0.05)
    public = stats.bipolarity_test(quaternion_to_rotation(sample[0]))
    assert public.pvalue == approx(norm.sf(scores[0].item()))
    equatorial = rotations((5, 4, 3, 0.2), COUNT)
    assert stats.bipolarity_test(equatorial, alternative="equatorial").pvalue < 0.01
    assert stats.bipolarity_test(equatorial, num_resamples=99).pvalue > 0.9
    assert stats.bipolarity_test(rotations(ELLIPTIC, COUNT)).pvalue < 0.01


@pytest.mark.parametrize(
    ("weights", "options"),
    [(ELLIPTIC, {}), (ROUND, {"symmetric": True}), ((0.2, 3, 4, 5), {"equatorial": True})],
)
def test_pole_region(weights, options):
    sample = draw(weights, 5000, 28)
    inertia = Inertia.of(sample, "equatorial" in options)
    distances = inertia.pole_statistic(identity(4)[3], "symmetric" in options)
    region = stats.PoleRegion(quaternion_to_rotation(sample[0]), **options)
    assert region.statistic(identity()) == approx(distances[0].item())
    assert_rate(distances <= region.threshold, 0.95)


@pytest.mark.parametrize("source", ["vectorcardiograms", "simulated"])
def test_regions_cover_in_small_samples(source, request):
    """Large-sample thresholds cover about 65% of the eigenvalues and axes of the real data."""
    if source == "simulated":
        population = rotations(ELLIPTIC, 2000)
    else:
        population = vectorcardiogram(request.getfixturevalue("data_file"))[2]
    truth, covered = stats.describe_rotations(population), []
    for seed, rows in enumerate(torch.randint(len(population), (100, 28))):
        sample, options = population[rows], {"num_resamples": 39, "seed": seed}
        values = stats.EigenvalueRegion(sample, **options)
        lower, upper = values.intervals.mT
        covered.append(
            [
                stats.PoleRegion(sample, **options).contains(truth.pole),
                stats.AxesRegion(sample, **options).contains(truth.left, truth.right),
                values.contains(truth.eigenvalues),
                *((lower < truth.eigenvalues) & (truth.eigenvalues < upper)),
            ]
        )
    for events in torch.tensor(covered).mT:
        assert_rate(events, 0.95)


def test_regions_use_the_bootstrap_by_default_and_exclude_false_values():
    left, right = uniform_frames(2, 3, 3, special=True)
    sample, state = left @ rotations(ELLIPTIC, COUNT) @ right.mT, torch.get_rng_state()
    values, axes = stats.EigenvalueRegion(sample), stats.AxesRegion(sample)
    assert torch.equal(state, torch.get_rng_state())
    for region in (values, axes):
        assert region.threshold == type(region)(sample, num_resamples=999, seed=0).threshold
        assert region.threshold < 1.5 * chi2.ppf(0.95, region.df)
    assert not values.contains([0.7, 0.15, 0.1, 0.05])
    assert not axes.contains(left.roll(1, 1), right.roll(1, 1))
    assert stats.EigenvalueRegion(sample[:5]).threshold > 1e4


@pytest.mark.parametrize(("n", "p", "special"), [(3, 2, False), (2, 2, True), (3, 3, True)])
def test_rayleigh(n, p, special):
    sample = torch.linalg.qr(torch.randn(REPEATS // 2, COUNT, n, p, dtype=torch.float64))
    sample = sample.Q * sample.R.diagonal(dim1=-2, dim2=-1).sign().unsqueeze(-2)
    if special:
        sample[..., 0] *= sample.det().unsqueeze(-1)
    pool = sample.flatten(0, 1)
    leaning = pool[pool[:, 0, 0] > -0.4][: 50 * COUNT].unflatten(0, (50, COUNT))
    for modified in (False, True):
        public = stats.rayleigh_test(sample[0], special=special, modified=modified)
        null, shifted = (rayleigh_statistic(x, special, modified) for x in (sample, leaning))
        check(null, shifted, public)


@pytest.mark.parametrize(("p", "special"), [(2, False), (3, True)])
def test_the_modification_repairs_the_size_of_tiny_samples(p, special):
    sample = uniform_frames(15000, 8, 3, p, special=special)
    critical = chi2.ppf(0.95, rayleigh_df(3, p, special))
    assert_rate(rayleigh_statistic(sample, special, True) > critical, 0.05)
    plain, modified = (rayleigh_statistic(sample, special, m) > critical for m in (False, True))
    assert plain.double().mean() < modified.double().mean() - 0.005


def test_the_modified_statistic_rejects_identical_rotations():
    assert (
        stats.rayleigh_test(identity().expand(50, 3, 3), special=True, modified=True).pvalue < 1e-9
    )


SMALL = 20
RESAMPLED = {
    "rayleigh": lambda **o: stats.rayleigh_test(
        uniform_frames(4, 2, 2, special=True), special=True, **o
    ),
    "one sample": lambda **o: stats.one_sample_test(rotations(ELLIPTIC, SMALL), identity(), **o),
    "two samples": lambda **o: stats.two_sample_test(rotations(WIDE, 6), rotations(WIDE, 9), **o),
    "unequal spreads": lambda **o: stats.two_sample_test(
        rotations(ROUND, SMALL), rotations(ELLIPTIC, SMALL), equal_spread=False, **o
    ),
    "pairs": lambda **o: stats.paired_test(rotations(ROUND, 8), rotations(ROUND, 8), **o),
    "symmetry": lambda **o: stats.spherical_symmetry_test(rotations(ROUND, SMALL), **o),
    "bipolarity": lambda **o: stats.bipolarity_test(rotations((6, 4, 2.5, 0.5), 40), **o),
}


@pytest.mark.parametrize("name", RESAMPLED)
def test_resampling_holds_its_size_in_small_samples(name):
    pvalues = torch.tensor([RESAMPLED[name](num_resamples=19).pvalue for _ in range(120)])
    assert_rate(pvalues < 0.21, 0.2)


def test_resampling_has_power():
    first, second = (quaternion_to_rotation(turned(draw(ROUND, SMALL), a)) for a in (0.0, 0.8))
    options = {"num_resamples": 199}
    tests = [
        stats.rayleigh_test(first, special=True, **options),
        stats.one_sample_test(second, identity(), **options),
        stats.two_sample_test(first, second, **options),
        stats.two_sample_test(first, second, equal_spread=False, **options),
        stats.paired_test(first, second, **options),
        stats.spherical_symmetry_test(rotations((20, 3, 0.3, 0.3), SMALL), **options),
        stats.bipolarity_test(first, **options),
    ]
    assert max(test.pvalue for test in tests) < 0.05
