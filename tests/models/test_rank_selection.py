"""Choosing a rank, on data whose rank is known."""

import matplotlib.pyplot as plt
import pytest
import torch
from sklearn.decomposition import PCA

from torch_stiefel import ConvergenceWarning, models, plot

QUICK = {"method": "map", "num_folds": 3, "seed": 0, "progress": False}


def table():
    loadings = torch.randn(2, 8, dtype=torch.float64)
    return torch.randn(300, 2, dtype=torch.float64) @ loadings + 0.5 * torch.randn(300, 8)


def test_the_true_rank_of_a_table_is_chosen_and_drawn():
    data = table()
    selection = models.select_rank(models.PPCA(1), data, [4, 1, 2], **QUICK)
    assert selection.ranks == (1, 2, 4) and selection.best == 2
    # Held-out rows do worse than fitted ones, by about a nat for each of the 24 parameters.
    fitted = PCA(2).fit(data.cpu().numpy()).score_samples(data.cpu().numpy())
    assert 0 < fitted.sum() - selection.log_density[1] < 3 * 24
    assert selection.standard_error[1].item() == pytest.approx(fitted.std() * 300**0.5, rel=0.1)
    assert selection.gap[0] > 10 * selection.gap_error[0]
    assert selection.to_dataframe().loc[2, "gap"] == selection.gap[1]
    assert str(selection).splitlines()[2].endswith("best")
    ax = plot.rank_selection(selection)
    assert list(ax.containers[0][0].get_ydata()) == (-selection.gap).tolist()
    plt.close(ax.figure)


@pytest.mark.filterwarnings("ignore::torch_stiefel.ConvergenceWarning")
def test_the_evidence_chooses_the_true_rank():
    data = table()[:100, :5]
    options = {"num_warmup": 60, "num_samples": 30, "num_chains": 16, "max_steps": 8}
    selection = models.select_rank(
        models.PPCA(1), data, [1, 2, 3], criterion="evidence", seed=0, progress=False, **options
    )
    assert selection.best == 2 and selection.gap_error[1] == 0
    assert (selection.gap > 3 * selection.gap_error)[[0, 2]].all()
    # The evidence is below the highest likelihood, by a few nats for each of the 15 parameters.
    fitted = PCA(2).fit(data.cpu().numpy()).score_samples(data.cpu().numpy())
    assert 15 < fitted.sum() - selection.log_density[1] < 5 * 15


def test_a_rough_evidence_is_named():
    data = torch.randn(30, 20, dtype=torch.float64)
    options = {"num_warmup": 20, "num_samples": 25, "max_steps": 2, "seed": 0, "progress": False}
    with pytest.warns(ConvergenceWarning) as caught:
        models.select_rank(models.PPCA(1), data, [3], criterion="evidence", **options)
    assert "evidence of rank 3 has an error" in str(caught[-1].message)


def test_the_smallest_rank_within_one_error_wins():
    density, error = torch.tensor([-20.0, -10.9, -10.0]), torch.tensor([2.0, 1.0, 0.0])
    assert models.RankSelection((1, 2, 3), density, 50 + error, error).best == 2


def test_too_few_ranks_are_noticed():
    with pytest.warns(ConvergenceWarning, match="Try larger"):
        models.select_rank(models.PPCA(1), table(), [1, 2], **QUICK)


@pytest.mark.parametrize(
    ("model", "ranks", "options", "message"),
    [
        (models.PPCA(1), 3, {}, "several integers"),
        (models.PPCA(1), range(1, 10**12), {}, "limit is 256"),
        (models.PPCA(1), [0, 1], {}, "at least 1"),
        (models.PPCA(1), [1, 9], {}, "rank"),
        (models.PPCA(1), [1], {"checkpoint": "file"}, "cannot share"),
        (models.PPCA(1), [1], {"criterion": "evidence", "method": "vi"}, "Drop method"),
        (models.LangevinModel(), [1], {}, "with a rank"),
        (models.PPCA, [1], {}, "ready model"),
    ],
)
def test_refusals(model, ranks, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        models.select_rank(model, table(), ranks, **options)
