"""The coordinates in which HMC samples wide rows."""

import pytest
import torch
from pyro import poutine
from scipy.stats import multivariate_normal
from torch.testing import assert_close

from tests.support.components import spiked_rows
from tests.support.montecarlo import assert_mean
from torch_stiefel.geometry import principal_angles
from torch_stiefel.models import PPCA
from torch_stiefel.models.pca.eigenbasis import Eigenbasis
from torch_stiefel.models.pca.wide import SpanAndRotation
from torch_stiefel.transforms import GrassmannCayleyTransform


@pytest.mark.parametrize(("strong", "center"), [(1, True), (2, False), (3, True)])
def test_the_density_is_that_of_all_entries_with_the_mean_integrated_out(strong, center):
    data, model = spiked_rows(6, 12, [40.0, 9.0])[0] + 1, PPCA(3, center=center)
    rows = model._parse(data)
    basis, mean_variance = Eigenbasis(rows), 100 * rows.total_variance * center
    priors = {"variances": model._variance_prior(rows), "noise_variance": model._noise_prior(rows)}
    wide = SpanAndRotation(basis.rows, strong, priors, mean_variance)
    poutine.trace(wide).get_trace()  # The sampler first runs it at zero.
    differences = []
    for _ in range(3):
        given = {
            name: torch.randn_like(wide.start[name]) for name in wide.start.keys() - {"rotation"}
        }
        sites = poutine.trace(poutine.condition(wide, given)).get_trace().nodes
        frame = basis.turned({"frame": sites["frame"]["value"]}, back=True)["frame"]
        assert_close(frame.T @ frame, torch.eye(3, dtype=data.dtype))
        row = frame * sites["variances"]["value"] @ frame.T
        row += sites["noise_variance"]["value"] * torch.eye(12)
        shared = mean_variance * torch.eye(12, dtype=data.dtype).repeat(6, 6)
        distribution = multivariate_normal(cov=(torch.block_diag(*[row] * 6) + shared).cpu())
        slope = (given["slope"] * wide.unit).T.flatten()
        expected = GrassmannCayleyTransform(12, strong).log_abs_det_jacobian(slope, None)
        expected += distribution.logpdf((data - rows.centre).flatten().cpu())
        expected -= (given.get("weak", 0) + wide.weak_origin).square().sum() / 2
        differences.append(sites["data"]["fn"].log_factor - expected)
    assert torch.stack(differences).std() < 1e-6


@pytest.mark.filterwarnings("ignore::torch_stiefel.ConvergenceWarning")
def test_nearly_noiseless_rows_give_their_span_and_mean():
    data = spiked_rows(30, 60, [1e5, 1e4], dtype=torch.float32)[0] + 50
    options = {"num_chains": 16, "num_warmup": 30, "num_samples": 10, "max_steps": 8}
    draws = PPCA(2).fit(data, **options, seed=0, progress=False).samples
    assert list(draws) == ["frame", "variances", "noise_variance", "mean"]
    assert draws["frame"].dtype == draws["mean"].dtype == torch.float32
    _, sizes, right = torch.linalg.svd(data - data.mean(0), full_matrices=False)
    tilts = principal_angles(draws["frame"], right[:2].T).square().sum(-1)
    assert_mean((tilts / draws["noise_variance"]).mean(1), 58 * sizes[:2].pow(-2).sum())
    along = (draws["mean"] - data.mean(0)) @ right[0]
    assert_mean((30 * along.square() / draws["variances"][..., 0]).flatten(), 1.0)
