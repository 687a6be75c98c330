"""Write the installed release's files: python -m tests.released.write FOLDER."""

import pickle
import shutil
import sys
import tempfile
from pathlib import Path
from unittest import mock

import pyro
import torch

from tests.released import cases
from torch_stiefel import nn


def write_checkpoints(name, folder):
    """Keep the first checkpoint of a run that matters, one from late in it, and the last."""
    with tempfile.TemporaryDirectory() as scratch:
        copies, replace = [], Path.replace

        def replace_and_copy(source, target):
            copies.append(shutil.copy(source, Path(scratch) / str(len(copies))))
            return replace(source, target)

        with mock.patch.object(Path, "replace", replace_and_copy):
            posterior = cases.run(name, Path(scratch) / "checkpoint")
        chosen = {"early": 3, "late": -3} if name.endswith("hmc") else {"early": 1}
        for stage, index in (chosen | {"finished": -1}).items():
            shutil.copy(copies[index], folder / f"{name}_{stage}.zip")
    posterior.save(folder / f"{name}_posterior.zip")


def trained_layer(method):
    layer = cases.layer(method)
    optimizer = torch.optim.SGD(layer.parameters(), lr=0.05)
    for step in range(6):
        optimizer.zero_grad()
        (layer(cases.wave(5, 3)) - cases.wave(5, 7)).square().sum().backward()
        optimizer.step()
        if step == 2:
            nn.reanchor(layer, optimizer)
    return layer


def trained_guide():
    guide = cases.guide()
    svi = pyro.infer.SVI(
        cases.own_model, guide, pyro.optim.Adam({"lr": 0.02}), pyro.infer.Trace_ELBO()
    )
    for _ in range(100):
        svi.step(cases.frames())
    return guide


def main(folder):
    folder.mkdir(parents=True)
    shutil.copy(Path(__file__).parents[1] / "public_signatures.txt", folder / "signatures.txt")
    torch.manual_seed(0)
    for name in cases.RUNS:
        write_checkpoints(name, folder)
    layers = {method: trained_layer(method) for method in cases.LAYER_METHODS}
    layers["linear"] = nn.StiefelLinear(3, 7, dtype=torch.float64)
    guide, laws, maps, ready = trained_guide(), cases.laws(), cases.maps(), cases.ready_models()
    short = {"num_warmup": 100, "num_samples": 20, "num_chains": 2, "seed": 0, "progress": False}
    fits = {name: model.fit(data, **short) for name, (model, data) in ready.items()}
    pickled = {
        "layers": layers,
        "laws": laws,
        "maps": maps,
        "models": {name: model for name, (model, _) in ready.items()},
        "posteriors": fits,
        "results": cases.other_results(fits["langevin_model"]),
    }
    for name, objects in pickled.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(objects))
    torch.save(guide, folder / "guide.pt")
    with torch.no_grad():
        values = {
            "layer_states": {name: layer.state_dict() for name, layer in layers.items()},
            "weights": {name: layer.weight.clone() for name, layer in layers.items()},
            "guide_state": dict(guide.state_dict()),
            "guide_median": {k: v.clone() for k, v in guide.median(cases.frames()).items()},
            "log_probs": {name: law.log_prob(cases.frames()) for name, law in laws.items()},
            "images": {
                name: one(0.3 * cases.wave(*one.inverse_shape((3, 2))))
                for name, one in maps.items()
            },
            "draws": {name: fit.samples for name, fit in fits.items()},
            "predictions": {
                name: cases.prediction(name, model, fits[name], data)
                for name, (model, data) in ready.items()
            },
        }
    torch.save(values, folder / "values.pt")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
