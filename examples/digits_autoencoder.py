"""An autoencoder with one orthonormal weight reaches the PCA optimum on handwritten digits.

The encoder is x ↦ Wx and the decoder z ↦ Wᵀz, with orthonormal rows in W. No linear code of that
size has a smaller error than the leading principal components, so the optimum is known.

The data are the 8 × 8 digits of E. Alpaydin and C. Kaynak (1998) that ship with scikit-learn.
"""

import matplotlib.pyplot as plt
import torch
from common import argument_parser, save_figure
from sklearn.datasets import load_digits
from torch import Tensor

from torch_stiefel.geometry import principal_angles
from torch_stiefel.nn import StiefelLinear, reanchor

CODE_SIZE = 8


def train(images: Tensor, method: str, num_steps: int) -> tuple[Tensor, Tensor]:
    """The weight (code, pixels), and the squared error per image before each step."""
    encoder = StiefelLinear(64, CODE_SIZE, bias=False, method=method).to(images)
    optimizer = torch.optim.Adam(encoder.parameters(), lr=0.03)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, num_steps)
    errors = []
    for step in range(1, num_steps + 1):
        weight = encoder.weight
        error = (images @ weight.T @ weight - images).square().sum(1).mean()
        optimizer.zero_grad()
        error.backward()
        optimizer.step()
        schedule.step()
        errors.append(error.detach())
        if step % 50 == 0:
            reanchor(encoder)
    return encoder.weight.detach(), torch.stack(errors)


def main() -> None:
    options = argument_parser(__doc__).parse_args()
    digits = torch.tensor(load_digits().data / 16, device=options.device)
    mean = digits.mean(0)
    images = digits - mean
    _, values, directions = torch.linalg.svd(images, full_matrices=False)
    optimum = values[CODE_SIZE:].square().sum() / len(images)
    print(f"PCA with {CODE_SIZE} components: squared error {optimum:.8f} per image")

    figure, (curves, pictures) = plt.subplots(2, figsize=(6.5, 5.5), height_ratios=[2.5, 1])
    weights = {}
    for method in ("cayley", "givens", "polar"):
        torch.manual_seed(options.seed)
        weights[method], errors = train(images, method, 30 if options.quick else 400)
        angle = principal_angles(weights[method].T, directions[:CODE_SIZE].T).max().rad2deg()
        print(f"{method:>7}: {errors[-1]:.8f}, at most {angle:.1e}° from the principal subspace")
        curves.semilogy((errors / optimum - 1).clamp(min=1e-15).cpu(), label=method)
    curves.set(xlabel="Adam step", ylabel="error ÷ PCA's error − 1")
    curves.legend()

    decoded = images[:10] @ weights["cayley"].T @ weights["cayley"] + mean
    tiles = torch.stack([digits[:10], decoded]).view(2, 10, 8, 8)
    sheet = torch.nn.functional.pad(tiles, (0, 0, 1, 1)).transpose(1, 2).reshape(20, 80)
    pictures.imshow(sheet.cpu(), cmap="gray_r", vmin=0, vmax=1)
    pictures.set(xticks=[], yticks=[4.5, 14.5], yticklabels=["digit", "decoded"])
    figure.tight_layout()
    save_figure(figure, options.output, "digits_autoencoder.png")


if __name__ == "__main__":
    main()
