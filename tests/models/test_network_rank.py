"""Choosing the rank of a network whose rank is known."""

import math

import pytest
import torch

from torch_stiefel import ConvergenceWarning, models


@pytest.mark.filterwarnings("ignore::torch_stiefel.PriorWarning")
def test_two_planted_components_are_found_and_the_fits_warn_once():
    groups = torch.arange(45) % 3
    chances = torch.where(groups[:, None] == groups, 0.9, 0.1).double()
    lower = torch.bernoulli(chances).tril(-1)
    options = {"method": "map", "max_steps": 3, "num_folds": 2, "seed": 0, "progress": False}
    with pytest.warns(ConvergenceWarning) as caught:
        selection = models.select_rank(models.Eigenmodel(1), lower + lower.mT, [1, 2], **options)
    assert selection.best == 2 and selection.gap[0] > 3 * selection.gap_error[0]
    # Every pair is held out once, and no fit predicts it as well as the truth or as ill as a coin.
    truth = torch.distributions.Bernoulli(chances).log_prob(lower).tril(-1).sum()
    assert -math.comb(45, 2) * math.log(2) < selection.log_density[1] < truth
    gathered, larger = (str(x.message) for x in caught if x.category is ConvergenceWarning)
    assert "of 4 fits warned" in gathered and "Try larger" in larger
