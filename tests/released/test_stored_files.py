"""What each release stored opens whole. The folders hold files written by that release itself."""

import pickle
import shutil
from pathlib import Path

import pyro
import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.testing import assert_close

from tests.released import cases
from torch_stiefel import infer, nn

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/values.pt"))
CHECKPOINTS = [
    path
    for release in RELEASES
    for stage in ("early", "late", "finished")
    for path in sorted(release.glob(f"*_{stage}.zip"))
]
pytestmark = pytest.mark.filterwarnings("ignore::torch_stiefel.ConvergenceWarning")


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


@pytest.fixture
def values(release):
    return torch.load(release / "values.pt", weights_only=False)


def unpickled(release, name):
    return pickle.loads((release / f"{name}.pickle").read_bytes())


def test_there_are_files_to_open():
    assert RELEASES[0].name == "0.1.0" and len(CHECKPOINTS) >= 13


@pytest.mark.parametrize("path", CHECKPOINTS, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_checkpoints_resume(path, tmp_path):
    name, stage = path.stem.rsplit("_", 1)
    unbroken = infer.Posterior.load(path.with_name(f"{name}_posterior.zip"))
    resumed = cases.run(name, shutil.copy(path, tmp_path))
    for site, before in unbroken.samples.items():
        after = resumed.samples[site]
        assert after.shape == before.shape
        if site == "frame" and not name.startswith("own"):  # Alignment may choose other signs.
            before, after = before @ before.mT, after @ after.mT
        if name.endswith("hmc") and stage != "early":
            saved = slice(None if stage == "finished" else 40)
            assert_close(after[:, saved], before[:, saved], rtol=1e-6, atol=1e-8)
        # Two means of at least 25 effective draws each differ by 0.3 standard deviations.
        gap = (after.mean((0, 1)) - before.mean((0, 1))).abs()
        assert (gap <= 4.5 * 0.3 * before.std((0, 1))).all(), site


def test_layers_load_their_state_and_unpickle(release, values):
    layers = unpickled(release, "layers")
    for name, weight in values["weights"].items():
        is_linear = name == "linear"
        fresh = nn.StiefelLinear(3, 7, dtype=torch.float64) if is_linear else cases.layer(name)
        fresh.load_state_dict(values["layer_states"][name])
        for layer in (fresh, layers[name]):
            assert_close(layer.weight, weight)
            nn.reanchor(layer)
            assert_close(layer.weight, weight)
            layer(cases.wave(5, 3)).sum().backward()
            assert all(one.grad.abs().sum() > 0 for one in layer.parameters())


@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_layers_load_from_a_distributed_checkpoint(values, tmp_path):
    for name in values["weights"].keys() - {"linear"}:
        dcp.save(values["layer_states"][name], checkpoint_id=tmp_path / name)
        stored = dcp.FileSystemReader(tmp_path / name).read_metadata().state_dict_metadata
        fresh = cases.layer(name)
        state = {key: value for key, value in fresh.state_dict().items() if key in stored}
        dcp.load(state, checkpoint_id=tmp_path / name)
        fresh.load_state_dict(state)
        assert_close(fresh.weight, values["weights"][name])


def test_the_guide_loads_its_state_and_unpickles(release, values):
    fresh = cases.guide()
    fresh.load_state_dict(values["guide_state"])
    for guide in (fresh, torch.load(release / "guide.pt", weights_only=False)):
        pyro.clear_param_store()
        assert_close(guide.median(cases.frames()), values["guide_median"])
        assert guide(cases.frames())["frame"].requires_grad


def test_distributions_and_maps_unpickle(release, values):
    for name, law in unpickled(release, "laws").items():
        # The matrix Bingham density has gained the constant that it was documented to lack.
        lacked_it = name == "matrix_bingham" and release.name in ("0.1.0", "0.2.0")
        constant = law.log_normalizer if lacked_it else 0
        assert_close(law.log_prob(cases.frames()) + constant, values["log_probs"][name])
        assert law.support.check(law.sample((2,))).all()
    for name, one in unpickled(release, "maps").items():
        assert_close(one(0.3 * cases.wave(*one.inverse_shape((3, 2)))), values["images"][name])


@pytest.mark.parametrize("name", list(cases.ready_models()))
def test_ready_models_and_their_posteriors_unpickle(release, values, name):
    model, posterior = (unpickled(release, group)[name] for group in ("models", "posteriors"))
    data = cases.ready_models()[name][1]
    assert_close(posterior.samples, values["draws"][name], rtol=0, atol=0)
    assert "rhat" in repr(posterior.summary())
    predicted = cases.prediction(name, model, posterior, data)
    assert_close(predicted, values["predictions"][name], equal_nan=True)
    again = model.fit(data, num_warmup=10, num_samples=5, num_chains=2, seed=0, progress=False)
    assert again.samples.keys() >= posterior.samples.keys()


def test_other_results_unpickle(release):
    stored = unpickled(release, "results")
    today = cases.other_results(unpickled(release, "posteriors")["langevin_model"])
    for name, result in stored.items():
        assert type(result) is type(today[name]) and repr(result)
    assert stored["summary"]["concentration[0]"] == pytest.approx(
        today["summary"]["concentration[0]"]
    )
    assert_close(stored["cones"].angles, today["cones"].angles)
    assert_close(stored["langevin_fit"].concentration, today["langevin_fit"].concentration)
    assert_close(stored["rayleigh"].statistic, today["rayleigh"].statistic)
    assert stored["network"].num_dyads == today["network"].num_dyads
    fits = [
        cases.models.Eigenmodel(1).fit(network, method="map", seed=0, progress=False)
        for network in (stored["network"], today["network"])
    ]
    assert_close(fits[0].samples, fits[1].samples)
