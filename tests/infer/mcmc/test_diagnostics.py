import arviz
import pytest
import torch

from torch_stiefel.infer import effective_sample_size, rhat


def autoregression(correlation, chains=4, length=1001):
    noise = torch.randn(length, chains, dtype=torch.float64)
    for index in range(1, length):
        noise[index] += correlation * noise[index - 1]
    return noise.T


CASES = {
    "independent": lambda: autoregression(0.0),
    "sticky": lambda: autoregression(0.9),
    "antithetic": lambda: autoregression(-0.4),
    "ties": lambda: autoregression(0.5).round(),
    "one chain apart": lambda: autoregression(0.2) + torch.eye(4, 1),
    "one chain wider": lambda: autoregression(0.2) * (1 + 2 * torch.eye(4, 1)),
}


@pytest.mark.parametrize("case", CASES)
def test_agrees_with_arviz(case):
    draws = CASES[case]()
    array = draws.cpu().numpy()
    assert rhat(draws).item() == pytest.approx(arviz.rhat(array), rel=1e-9)
    assert effective_sample_size(draws).item() == pytest.approx(arviz.ess(array), rel=0.01)


def test_shapes_constants_and_short_chains():
    draws = torch.randn(2, 50, 3, 2)
    draws[..., 0, 0] = 1
    for statistic in (rhat, effective_sample_size):
        assert statistic(draws).isnan().tolist() == [[True, False], [False, False], [False, False]]
        assert statistic(draws[:, :3]).isnan().all()
