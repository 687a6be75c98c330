"""The export to ArviZ 0.x and 1.x, with named dimensions."""

import sys

import arviz
import numpy as np
import pandas
import pyro
import pyro.distributions as dist
import pytest
import scipy.stats
import torch
from pyro.infer.reparam import LocScaleReparam

from tests.support.targets import regression, short_sample
from torch_stiefel import infer, models
from torch_stiefel.distributions import StiefelUniform
from torch_stiefel.infer import Posterior, StiefelReparam

IS_OLD = arviz.__version__.startswith("0.")


def test_named_dimensions_and_awkward_names():
    sites = {"frame": torch.eye(3, 2).repeat(2, 4, 1, 1), "cov": torch.eye(3).repeat(2, 4, 1, 1)}
    sites |= {name: torch.arange(8.0).view(2, 4) for name in ("a/b", "draw", "draw_", "node")}
    posterior = Posterior(
        sites,
        stats={"diverging": torch.eye(2, 4, dtype=torch.bool)},
        dims={"frame": ("node", "component"), "cov": ("node", "node")},
        info={"coords": {"node": ["x", "y", "ž"]}},
    )
    with pytest.warns(UserWarning, match="name of a dimension"):
        data = posterior.to_arviz()
    assert data.posterior["frame"].dims == ("chain", "draw", "node", "component")
    assert data.posterior["cov"].sel(node="ž", node_bis="ž").mean() == 1
    assert data.sample_stats["diverging"].sum() == 2
    for name in ("a/b" if IS_OLD else "a|b", "draw__", "draw_", "node_"):
        assert data.posterior[name].sum() == 28


def mean_of_rows(data):
    mean = pyro.sample("mean", dist.Normal(data.new_zeros(()), 1.0))
    with pyro.plate("rows", len(data)):
        pyro.sample("data", dist.Normal(mean, 1.0), obs=data)


def test_summary_loo_and_predictive_checks():
    data, naming = torch.randn(20, dtype=torch.float64), {"dims": {"data": ["year"]}}
    naming["coords"] = {"year": np.arange(1990, 2010)}
    posterior = short_sample(mean_of_rows, data, num_chains=10, num_samples=100, **naming)
    exported = posterior.to_arviz(mean_of_rows, data)
    assert {"lp", "energy", "acceptance_rate", "n_steps"} < set(exported.sample_stats)
    assert exported.observed_data["data"].sel(year=1991) == data[1].item()
    table = arviz.summary(exported, round_to="none")
    assert table.loc["mean", "mean"] == pytest.approx(posterior.summary()["mean"]["mean"])
    rows = data.cpu().numpy()
    exact = scipy.stats.norm((rows.sum() - rows) / 20, (1 + 1 / 20) ** 0.5)
    # The error is that of the mean total log likelihood, twice over for the importance weights.
    total = exported.log_likelihood["data"].sum("year").values
    elpd = getattr(arviz.loo(exported), "elpd_loo" if IS_OLD else "elpd")
    assert elpd == pytest.approx(exact.logpdf(rows).sum(), abs=4.5 * 2 * float(arviz.mcse(total)))
    pit = arviz.loo_pit(exported, y="data") if IS_OLD else arviz.loo_pit(exported)["data"]
    np.testing.assert_allclose(pit, exact.cdf(rows), atol=4.5 * 0.5 / 1000**0.5)
    if IS_OLD:
        assert arviz.plot_ppc(exported, num_pp_samples=3, mean=False).get_xlabel() == "data"
    else:
        assert list(arviz.plot_ppc_dist(exported, num_samples=3).viz["plot"]) == ["data"]


def test_loo_pit_of_one_column_of_a_ready_model():
    table = pandas.DataFrame(np.random.normal(size=(30, 3)) * [3, 1, 1], columns=list("abc"))
    model = models.PPCA(1)
    posterior = model.fit(table, method="vi", num_samples=400, seed=0, progress=False)
    column = posterior.to_arviz(model, table).sel(feature="a")
    pit = arviz.loo_pit(column, y="data") if IS_OLD else arviz.loo_pit(column)["data"]
    assert scipy.stats.spearmanr(pit, table["a"]).statistic > 0.98


def test_prior_draws_go_to_the_groups_for_the_prior():
    data = torch.randn(3)
    exported = infer.sample_prior(mean_of_rows, data, num_samples=5).to_arviz(mean_of_rows, data)
    assert list(exported.prior.data_vars) == ["mean"]
    assert exported.prior_predictive["data"].shape == (1, 5, 3)
    np.testing.assert_array_equal(exported.observed_data["data"], data.cpu())


@pytest.mark.parametrize(
    "engine", [short_sample, infer.sample_prior, infer.approximate, infer.optimize]
)
def test_dims_and_coords_reach_the_summary_and_survive_saving(engine, tmp_path):
    x, y, days = torch.randn(5, 2), torch.randn(5), pandas.date_range("2001-01-01", periods=5)
    dims = {"slope": "input", "y": ["day"]}
    coords = {"input": pandas.Index(["age", "dose"]), "day": days}
    options = {} if engine in (infer.optimize, infer.sample_prior) else {"num_samples": 4}
    engine(regression, x, y, dims=dims, coords=coords, **options).save(tmp_path / "fit")
    posterior = Posterior.load(tmp_path / "fit", device=x.device)
    assert "slope[dose]" in str(posterior.summary())
    observed = posterior.to_arviz(regression, x, y).observed_data["y"]
    assert observed["day"].values[1].startswith("2001-01-02")


@pytest.mark.parametrize(
    ("naming", "message"),
    [
        ({"dims": {"slopes": ["input"]}}, "the sites are"),
        ({"dims": {"slope": ["a", "b"]}}, "its shape is"),
        ({"dims": {"slope": ["draw"]}}, "other than"),
        ({"dims": {"slope": ["a"], "y": ["a"]}}, "different names"),
        ({"dims": {"slope": ["a"]}, "coords": {"a": ["xyz"]}}, "has size 2"),
        ({"coords": {"a": [1, 2]}}, "dims names only"),
    ],
)
def test_bad_dims_and_coords_are_refused_before_the_run(naming, message):
    with pytest.raises(ValueError, match=message):
        infer.sample(regression, torch.randn(5, 2), torch.randn(5), num_warmup=10**7, **naming)


def test_arviz_refuses_another_model_or_other_data(tmp_path, device):
    x, y = torch.randn(20, 2), torch.randn(20)
    short_sample(regression, x, y, num_warmup=10, num_samples=4).save(tmp_path / "fit")
    posterior = Posterior.load(tmp_path / "fit", device=device)
    assert posterior.to_arviz(regression, x, y).log_likelihood["y"].shape[-1] == 20
    for others in ((x.flip(0), y), (x, y + 0.1), (x[1:], y[1:]), (x, y, 2.0)):
        with pytest.raises(ValueError, match="not the model and data that were fitted"):
            posterior.to_arviz(regression, *others)
    with pytest.raises(ValueError, match="has shape"):
        posterior.to_arviz(regression, torch.randn(20, 3), y)
    posterior.samples["intercept"] = posterior.samples["slope"][..., 0]
    with pytest.raises(ValueError, match="has the site 'intercept'"):
        posterior.to_arviz(regression, x, y)


def test_reparametrised_sites_stay_out_of_the_log_likelihood():
    def model(data):
        frame = pyro.sample("frame", StiefelUniform(3, 1))
        with pyro.plate("rows", 3):
            effect = pyro.sample("effect", dist.Normal(frame[:, 0], 2.0))
            pyro.sample("data", dist.Normal(effect, 1.0), obs=data)

    config = {"effect": LocScaleReparam(0.0), "frame": StiefelReparam("polar")}
    model, data = pyro.poutine.reparam(model, config), torch.randn(3)
    posterior = short_sample(model, data, num_warmup=10, num_samples=4)
    exported = posterior.to_arviz(model, data).log_likelihood
    assert list(exported.data_vars) == ["data"]
    draws = posterior.samples
    effect = draws["frame"][..., 0] + 2 * draws["effect_decentered"]
    expected = scipy.stats.norm.logpdf((data - effect).cpu().numpy())
    np.testing.assert_allclose(exported["data"], expected, rtol=1e-4)


def test_masked_entries_are_no_observations():
    def model(data):
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", len(data)), pyro.poutine.mask(mask=data.isfinite()):
            pyro.sample("data", dist.Normal(mean, 1.0), obs=data.nan_to_num())

    posterior = Posterior({"mean": torch.zeros(1, 2)})
    exported = posterior.to_arviz(model, torch.tensor([1.0, torch.nan, 3.0]))
    expected = scipy.stats.norm.logpdf([1, 3])
    np.testing.assert_allclose(exported.log_likelihood["data"][0, 0], expected, rtol=1e-5)
    assert exported.observed_data["data"].values.tolist() == [1, 3]
    assert exported.posterior_predictive["data"].shape == (1, 2, 2)


def test_a_factor_is_no_pointwise_likelihood():
    def model():
        pyro.factor("data", -pyro.sample("x", dist.Normal(0.0, 1.0)).square())

    with pytest.raises(ValueError, match="no observed site"):
        Posterior({"x": torch.zeros(1, 2)}).to_arviz(model)


def test_a_missing_extra_names_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[arviz\]"'):
        Posterior({"x": torch.zeros(1, 2)}).to_arviz()
