import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.datasets import load_wine
from sklearn.decomposition import FactorAnalysis
from torch.testing import assert_close

from torch_stiefel.geometry import polar, varimax


def criterion(loadings):
    return loadings.square().var(-2, correction=0).sum(-1)


@settings(max_examples=15)
@given(
    batch=st.sampled_from([(), (0,), (2, 3)]),
    p=st.integers(1, 5),
    dtype=st.sampled_from([torch.float32, torch.float64]),
    scale=st.sampled_from([1e-20, 1.0, 1e20]),
)
def test_a_simple_structure_is_found_in_order_at_any_scale(batch, p, dtype, scale):
    torch.manual_seed(0)
    simple = torch.block_diag(*[torch.tensor([[3.0], [-2], [1]]) * (p - j) for j in range(p)])
    mixed = simple.double() @ polar(torch.randn(*batch, p, p, dtype=torch.float64))
    turn = varimax((scale * mixed).to(dtype), num_starts=2)
    assert turn.dtype == dtype
    assert_close(mixed.float() @ turn.float(), simple.expand_as(mixed), atol=1e-4, rtol=0)


@pytest.mark.parametrize("normalize", [False, True])
def test_two_columns_reach_the_maximum_over_all_angles(normalize):
    loadings = torch.randn(20, 7, 2, dtype=torch.float64)
    loadings[0] = torch.tensor([[1.0, 1], [1, -1]] * 3 + [[0, 0]])  # The start is the minimum.
    weighted = torch.nn.functional.normalize(loadings, dim=-1) if normalize else loadings
    angles = torch.linspace(0, math.pi / 2, 2000, dtype=torch.float64)
    turns = torch.stack([angles.cos(), -angles.sin(), angles.sin(), angles.cos()], -1)
    best = criterion(weighted @ turns.view(-1, 1, 2, 2)).amax(0)
    found = criterion(weighted @ varimax(loadings, normalize=normalize))
    assert_close(found, best, rtol=1e-5, atol=0)


def test_the_wines_factors_are_those_of_scikit_learn():
    wine = load_wine().data
    plain, rotated = (
        FactorAnalysis(4, rotation=rotation, random_state=0).fit(wine / wine.std(0)).components_.T
        for rotation in (None, "varimax")
    )
    ours = torch.tensor(plain) @ varimax(plain)
    assert criterion(ours) >= criterion(torch.tensor(rotated))
    distances = torch.cdist(ours.abs().T, torch.tensor(rotated).abs().T)
    assert distances.amin(0).max() < 0.01


def test_more_starts_find_higher_maxima():
    loadings = polar(torch.randn(30, 24, 8, dtype=torch.float64))
    one, many = (criterion(loadings @ varimax(loadings, num_starts=k)) for k in (1, 2))
    assert (many >= one - 1e-12).all() and (many > one + 1e-6).any()


def test_degenerate_and_bad_input():
    for flat in torch.zeros(4, 3), torch.ones(1, 3), torch.ones(5, 3):
        turn = varimax(flat, normalize=True)
        assert_close(turn.T @ turn, torch.eye(3))
    with pytest.raises(ValueError, match="variables, factors"):
        varimax(torch.ones(4))
    with pytest.raises(ValueError, match="finite"):
        varimax(torch.full((4, 2), math.nan))
