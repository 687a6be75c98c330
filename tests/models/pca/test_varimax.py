"""Posteriors in varimax axes, of ready models and of a user's own."""

import pytest
import torch
from sklearn.datasets import load_wine
from sklearn.decomposition import FactorAnalysis
from torch.testing import assert_close

from torch_stiefel.geometry import polar, varimax
from torch_stiefel.infer import Posterior
from torch_stiefel.models import PPCA, FunctionalPCA

MODE = {"method": "map", "progress": False, "seed": 0}


def test_factors_of_equal_size_are_matched_however_each_draw_is_rotated():
    truth = torch.eye(3, dtype=torch.float64).repeat_interleave(4, 0)
    noisy = truth + 0.05 * torch.randn(2, 100, 12, 3, dtype=torch.float64)
    scores = torch.randn(2, 100, 5, 3, dtype=torch.float64)
    turns = polar(torch.randn(2, 100, 3, 3, dtype=torch.float64))
    posterior = Posterior({"w": noisy @ turns, "z": scores @ turns})
    report = posterior.varimax("w", "z").samples
    loadings = report["loadings"]
    order = (truth.T @ loadings.mean((0, 1))).argmax(-1)
    assert (loadings[..., order] - truth).abs().max() < 0.25
    assert_close(report["z"] @ loadings.mT, scores @ noisy.mT)
    assert_close(noisy @ turns @ report["rotation"], loadings)
    assert_close(report["factor_variances"], loadings.square().sum(-2))
    own = (noisy @ varimax(noisy, num_starts=1)).sum(-1)  # Each draw is at its own maximum.
    assert_close(loadings.sum(-1), own, atol=1e-3, rtol=0)

    left, sizes, _ = torch.linalg.svd(noisy, full_matrices=False)
    again = Posterior({"frame": left, "d": sizes}).varimax(scales="d").samples["loadings"]
    assert_close(again, loadings, atol=1e-3, rtol=0)


def test_a_site_that_cannot_be_rotated_is_named():
    posterior = Posterior({"w": torch.randn(1, 3, 5, 2), "d": torch.ones(1, 3, 3)})
    with pytest.raises(KeyError, match="No site is called 'frame'"):
        posterior.varimax()
    with pytest.raises(ValueError, match="'d' must be a matrix"):
        posterior.varimax("d")
    with pytest.raises(ValueError, match="'d' must have one entry for each of the 2"):
        posterior.varimax("w", scales="d")


def test_the_modes_loadings_and_scores_are_those_of_scikit_learn():
    wine = load_wine(as_frame=True).data
    model = PPCA(3, noise="diagonal", variance_prior="flat", noise_prior="flat")
    mode = model.fit(wine, tolerance=1e-4, **MODE)
    report, standard = model.varimax(mode), (wine / wine.std(ddof=0)).to_numpy()
    peer = FactorAnalysis(3, tol=1e-6, max_iter=5000, svd_method="lapack", rotation="varimax").fit(
        standard
    )
    loadings = report.samples["loadings"][0, 0]
    match = torch.linalg.lstsq(torch.tensor(peer.components_.T), loadings).solution.round()
    assert_close(torch.tensor(peer.components_.T) @ match, loadings, atol=0.005, rtol=0)
    scores = model.transform(mode, wine, axes=report)
    assert_close(torch.tensor(peer.transform(standard)) @ match, scores, atol=0.02, rtol=0)
    assert "loadings[proline,0]" in report.summary("loadings", max_rows=39)
    with pytest.raises(ValueError, match="varimax gave for this posterior"):
        model.transform(mode, wine, axes=mode)


def test_rotated_curves_and_scores_rebuild_the_same_signal():
    data = torch.randn(15, 2).double() @ torch.randn(2, 9).double() + 0.1 * torch.randn(15, 9)
    model = FunctionalPCA(2, smooth=False, autoregressive=False, center=False)
    mode = model.fit(data, tolerance=0.1, **MODE)
    report = model.varimax(mode)
    scores = model.transform(mode, data, axes=report)
    assert_close(scores @ report.samples["loadings"][0, 0].T, model.reconstruct(mode, data))
    assert_close(scores.square().mean(0), torch.ones(2).double(), atol=0.05, rtol=0)
