"""Latent sites for each row of the data, against closed forms and quadrature."""

import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.support.montecarlo import assert_mean
from torch_stiefel import ConvergenceWarning, infer
from torch_stiefel.distributions import StiefelUniform

QUIET = {"seed": 0, "progress": False, "compile": False}
ONE = {"num_starts": 1, **QUIET}

pytestmark = pytest.mark.filterwarnings("error::torch_stiefel.ConvergenceWarning")


def effects(data, batch_size):
    level = pyro.sample("level", dist.Normal(data.new_zeros(()), 10))
    spread = pyro.sample("spread", dist.LogNormal(data.new_zeros(()), 1))
    with pyro.plate("groups", len(data), subsample_size=batch_size) as groups:
        own = pyro.sample("effects", dist.Normal(level, spread))
        pyro.sample("data", dist.Normal(own, 1), obs=data[groups])


def factors(table, batch_size, prior=None):
    zero = table.new_zeros(())
    frame = pyro.sample("frame", StiefelUniform(table.shape[1], 2, dtype=table.dtype))
    scales = pyro.sample("scales", dist.LogNormal(zero, 3).expand([2]).to_event(1))
    with pyro.plate("rows", len(table), subsample_size=batch_size) as rows:
        scores = pyro.sample("scores", (prior or dist.Normal(zero, 1)).expand([2]).to_event(1))
        pyro.sample("table", dist.Normal(scores * scales @ frame.T, 1).to_event(1), obs=table[rows])


def rates(counts, batch_size):
    with pyro.plate("rows", len(counts), subsample_size=batch_size) as rows:
        rate = pyro.sample("rate", dist.Gamma(counts.new_tensor(3.0), 0.1))
        pyro.sample("counts", dist.Poisson(rate), obs=counts[rows])


def test_sorted_effects_give_the_exact_posterior_though_the_last_batch_is_short():
    data = (3 + 2 * torch.randn(2103, dtype=torch.float64)).sort().values
    posterior = infer.approximate(effects, data, 32, **ONE)
    draws, grid = posterior.pooled(), torch.linspace(1, 3, 400, dtype=torch.float64)
    marginal = dist.Normal(data.mean(), (1 + grid[:, None] ** 2).sqrt()).log_prob(data).sum(1)
    weights = (marginal + dist.LogNormal(0.0, 1.0).log_prob(grid)).softmax(0)
    spread = weights @ grid
    exact = {
        "spread": (spread, (weights @ grid**2 - spread**2).sqrt()),
        "level": (data.mean(), data.std() / len(data) ** 0.5),
    }
    for name, (mean, std) in exact.items():
        assert (draws[name].mean() - mean).abs() < 0.2 * std
        assert draws[name].std().item() == pytest.approx(std.item(), rel=0.12)
    kept = spread**2 / (1 + spread**2)
    white = (draws["effects"] - data.mean() - kept * (data - data.mean())) / kept.sqrt()
    assert white.mean(0).abs().max() < 0.2 and white.std().item() == pytest.approx(1, abs=0.01)
    assert "corrected: level, spread. Not corrected: effects." in str(posterior.summary())


@pytest.mark.parametrize(("batch_size", "dtype"), [(None, torch.float64), (150, torch.float32)])
def test_a_factor_model_crosses_its_ridge_and_gets_the_spread_along_it(batch_size, dtype):
    table = torch.randn(300, 6, dtype=dtype) * torch.tensor([20, 8, 1, 1, 1, 1])
    posterior = infer.approximate(factors, table, batch_size, align=True, **ONE)
    draws = posterior.pooled()
    # With the scores integrated out, these are Wishart variances. Mean-field has a tenth of that.
    spectrum = torch.linalg.eigvalsh(table.T @ table / 300).flip(0)[:2]
    errors = ((1 + draws["scales"] ** 2) / spectrum).log() / (2 / 300) ** 0.5
    assert errors.mean(0).abs().max() < 0.3 and (errors.std(0) - 1).abs().max() < 0.15
    # The scores follow the scales, or the residuals would have twice their variance.
    fitted = draws["scores"] * draws["scales"][:, None] @ draws["frame"].mT
    assert (fitted - table)[..., :2].square().mean().item() == pytest.approx(1, abs=0.1)


def test_positive_scores_find_their_scales_in_float32():
    prior, scales = dist.Gamma(2.0, 2.0), torch.tensor([40.0, 20.0])
    table = prior.sample((100, 2)) * scales @ torch.eye(2, 5) + torch.randn(100, 5)
    draws = infer.approximate(factors, table, 50, prior, num_samples=50, **ONE).pooled()["scales"]
    # The mean of 100 such scores has a relative error of 0.07.
    torch.testing.assert_close(draws.mean(0).sort(descending=True).values, scales, rtol=0.3, atol=0)


def test_positive_rows_with_no_other_site_have_their_jacobians_weighted():
    counts = torch.arange(20, 45, dtype=torch.float64)
    draws = infer.approximate(rates, counts, 10, **ONE).pooled()
    assert list(draws) == ["rate"]
    # The best log-normal has the gamma's mean. Without the Jacobian it would be 0.9 lower.
    assert_mean((draws["rate"] - (counts + 3) / 1.1).mean(1), 0)
    mode = infer.optimize(rates, counts, 10, **QUIET).samples["rate"][0, 0]
    torch.testing.assert_close(mode, (counts + 2) / 1.1, rtol=1e-6, atol=0)


def test_many_rows_get_fewer_draws_and_the_model_sees_only_batches():
    data, seen = 2 * torch.randn(40_000), set()

    def model():
        with pyro.plate("rows", len(data), subsample_size=10_000) as rows:
            seen.add(len(rows))
            pyro.sample(
                "data", dist.Normal(pyro.sample("x", dist.Normal(0, 1.0)), 1), obs=data[rows]
            )

    posterior = infer.approximate(model, linear_response=False, **ONE)
    assert seen == {10_000} and 2**24 < posterior.samples["x"].numel() <= 2**25
    assert "There are only 838 draws" in str(posterior.summary())


def test_a_checkpoint_gives_the_draws_of_an_unbroken_run(tmp_path):
    table = torch.randn(40, 3).double() * torch.tensor([6, 3, 1])
    options = ONE | {"num_samples": 5, "tolerance": 1e-12, "max_steps": 22}
    with pytest.warns(ConvergenceWarning):
        expected = infer.approximate(factors, table, 20, **options)
    options["checkpoint"] = tmp_path / "fit.zip"
    with pytest.warns(ConvergenceWarning, match="had not settled after 20 steps"):
        infer.approximate(factors, table, 20, **options | {"max_steps": 20})
    with pytest.raises(ValueError, match="other data"):
        infer.approximate(factors, 2 * table, 20, **options)
    with pytest.warns(ConvergenceWarning):
        resumed = infer.approximate(factors, table, 20, **options)
    torch.testing.assert_close(resumed.samples, expected.samples, rtol=0, atol=0)


def test_what_rows_cannot_have_is_refused():
    def crossed():
        for name in "ab":
            with pyro.plate(name, 4, subsample_size=2):
                pyro.sample(f"of_{name}", dist.Normal(0.0, 1.0))

    data = torch.randn(10)
    with pytest.raises(ValueError, match="only one of them may"):
        infer.approximate(crossed, **QUIET)
    with pytest.raises(ValueError, match="guide_rank must be 0"):
        infer.approximate(effects, data, 5, guide_rank=1, **QUIET)
    with pytest.raises(ValueError, match=r"all the plate's rows, in shape \(10,\)"):
        infer.approximate(effects, data, 5, init={"effects": data[:5]}, **QUIET)
