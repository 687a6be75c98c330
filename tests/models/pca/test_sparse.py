import pyro.distributions as dist
import pytest
import torch

from tests.support.components import spiked_rows
from tests.support.montecarlo import assert_mean
from torch_stiefel.geometry import angles_to_frame
from torch_stiefel.models import PPCA, SparsePPCA
from torch_stiefel.models.pca.priors import Gaps, Prior

pytestmark = pytest.mark.filterwarnings(
    "ignore:The (chains disagree|effective sample)|Trajectories",
    "error::torch_stiefel.PerformanceWarning",
)


def test_the_sparse_priors_beat_the_uniform_one_on_the_zeros():
    """The set-up of Pourzanjani et al. with short chains; examples/sparse_ppca.py runs it fully."""
    angles = torch.randn(144, dtype=torch.float64) * 0.25 * (torch.rand(144) > 0.8)
    data, frame = spiked_rows(100, 50, [5.0, 3.0, 1.5], frame=angles_to_frame(angles, 50, 3))
    options = {"num_warmup": 50, "num_samples": 15, "max_steps": 16, "progress": False, "seed": 0}
    zeros = frame.abs() < 1e-12
    dense = PPCA(3, center=False).fit(data, **options).samples["frame"][..., zeros]
    for prior in ("horseshoe", "normal_gamma"):
        sparse = SparsePPCA(3, prior=prior, center=False).fit(data, **options)
        assert sparse.samples["frame"][..., zeros].norm() < 0.75 * dense.norm()
        assert sparse.num_divergences == 0
        assert (sparse.samples["variances"].diff() < 0).all()


def test_the_gaps_of_sorted_exponentials_are_exponential():
    """Rényi's representation: the k-th gap from the top has rate k."""
    like = torch.zeros(3, dtype=torch.float64)
    gaps = Gaps(Prior(dist.Exponential(like.new_ones(())), like))
    expected = dist.Exponential(like.new_tensor([1, 2, 3])).to_event(1)
    draws = gaps.sample([4000])
    assert_mean(draws, expected.mean)
    torch.testing.assert_close(gaps.log_prob(draws), expected.log_prob(draws))
