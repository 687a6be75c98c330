"""Which draws of a posterior a picture shows."""

from torch import Tensor

from torch_stiefel.geometry.frames import orthonormality_residual
from torch_stiefel.infer.results.posterior import Posterior


def matrix_site(
    posterior: Posterior, site: str | None, takes_plates: bool = False
) -> tuple[Tensor, tuple[str, ...]]:
    """Draws (chains, draws, n, p) of a site, and the names of its dimensions if it has any.

    A vector is one column. "name[2]" or "name[label]" is one entry of a plate.
    """
    site = _only_frame(posterior) if site is None else site
    name, entry = site, []
    if site not in posterior.samples and site.endswith("]"):
        name, _, inside = site[:-1].partition("[")
        entry = inside.split(",")
    if name not in posterior.samples:
        raise ValueError(f"No site is called {name!r}; there are {list(posterior.samples)}.")
    draws, dims = posterior.samples[name], posterior.dims.get(name, ())
    for label in entry:
        places = list(map(str, range(draws.shape[2]))) if draws.dim() > 2 else []
        labels = list(map(str, (posterior.labels(dims[0]) if dims else None) or places))
        if (label := label.strip()) not in (*labels, *places):
            raise ValueError(f"{name!r} has no entry {label!r}; there are {labels}.")
        draws, dims = draws[:, :, (labels if label in labels else places).index(label)], dims[1:]
    if draws.dim() < 3 or (draws.dim() > 4 and not takes_plates):
        remedy = f"Pass site='{name}[0]' for one entry." if draws.dim() > 4 else "Choose another."
        raise ValueError(
            f"{site!r} has shape {tuple(draws.shape[2:])}, and is no matrix or vector. {remedy}"
        )
    return draws.unsqueeze(-1) if draws.dim() == 3 else draws, dims


def check_no_site(site: str | None) -> None:
    """For draws that come as a tensor."""
    if site is not None:
        raise TypeError("site picks from a Posterior. Pass the posterior itself, or drop site.")


def _only_frame(posterior: Posterior) -> str:
    if "frame" in posterior.samples:
        return "frame"
    frames = [
        name
        for name, x in posterior.samples.items()
        if x.dim() > 3 and x.is_floating_point() and orthonormality_residual(x[0, 0]).max() < 1e-3
    ]
    if len(frames) != 1:
        raise ValueError(f"Pass site= to choose among {frames or list(posterior.samples)}.")
    return frames[0]
