"""Bayesian PCA of your own CSV file: python examples/csv_ppca.py FILE --rank 2

Each row is an observation and each column a feature; empty cells are missing values. It prints the
posterior, draws the loadings and writes each row's scores. Without a file it simulates one.
"""

import sys

import matplotlib.pyplot as plt
import pandas as pd
import torch
from common import argument_parser, save_figure
from csv_reader import add_arguments, sheet_from, write_sheet

from torch_stiefel import plot
from torch_stiefel.models import PPCA


def simulated_file() -> str:
    """Two factors behind six measurements, saved as a German spreadsheet would save them."""
    loadings = torch.tensor([[2.0, 2.0, 1.5, 1.0, 0.0, 0.0], [0.0, 0.0, 0.5, -1.0, 1.5, 1.0]])
    data = 10 + torch.randn(80, 2) @ loadings + 0.5 * torch.randn(80, 6)
    lines = [
        ";".join([f"plant {index + 1}", *(f"{value:.2f}".replace(".", ",") for value in row)])
        for index, row in enumerate(data.tolist())
    ]
    return "\r\n".join(["\ufeffplant;height;spread;leaves;stem;roots;water", "", *lines])


def main() -> None:
    parser = argument_parser(__doc__)
    add_arguments(parser)
    parser.add_argument("--rank", type=int, default=2)
    parser.add_argument("--method", choices=["hmc", "vi", "map"], default="hmc")
    parser.add_argument("--noise", choices=["isotropic", "diagonal"], default="isotropic")
    parser.add_argument("--standardize", action="store_true", help="for columns in unlike units")
    args = parser.parse_args()
    torch.manual_seed(args.seed)
    sheet = sheet_from(args, simulated_file())
    table = pd.DataFrame(sheet.values, sheet.rows or range(1, len(sheet.values) + 1), sheet.columns)
    print(f"{len(table)} rows, {table.shape[1]} columns, {table.isna().sum().sum()} missing values")
    if args.standardize:
        table /= table.std().where(lambda spread: spread > 0, 1)

    options = {"num_warmup": 100, "num_samples": 50} if args.quick else {}
    try:
        model = PPCA(args.rank, noise=args.noise)
        with torch.device(args.device):
            posterior = model.fit(table, method=args.method, seed=args.seed, **options)
    except ValueError as error:
        sys.exit(str(error))
    print(posterior.summary("variances", "noise_variance", max_rows=30))
    print(model.explained_variance(posterior))

    size = min(12, 4 + 0.17 * table.shape[1]), 1 + 2.2 * args.rank
    figure, axes = plt.subplots(args.rank, figsize=size, sharex=True, squeeze=False)
    for component, ax in enumerate(axes[:, 0]):
        plot.loadings(posterior, component=component, ax=ax)
    figure.tight_layout()
    save_figure(figure, args.output, "csv_loadings.png")
    scores = model.transform(posterior, table, as_dataframe=True)
    write_sheet(args.output / "csv_scores.csv", [["row", *scores], *scores.itertuples()])
    print(f"Saved {args.output / 'csv_scores.csv'}")


if __name__ == "__main__":
    main()
