"""What the tests return, and the plain-text layout that all results share."""

from collections.abc import Iterable
from dataclasses import dataclass

from scipy.stats import chi2
from torch import Tensor

from torch_stiefel._utils.warnings import warn

# Below this many observations the χ² tails of these statistics are visibly too light.
SMALL_SAMPLE = 50


def total_weight(weights: Tensor) -> float:
    """The number of observations that standard errors and the log likelihood stand for."""
    total = float(weights.sum())
    if total < 1 + 1e-6:
        warn(
            f"A weight w counts as w observations, and these sum to {total:.3g}. The estimate is "
            "right, but for its standard errors and log likelihood, scale the weights to sum to "
            "the number of observations that they stand for.",
            UserWarning,
        )
    return total


def format_numbers(values: Tensor | float) -> str:
    """Four significant digits each; a matrix takes one line a row, and a large one is elided."""
    if not isinstance(values, Tensor) or values.dim() == 0:
        return f"{float(values):.4g}"
    if values.numel() > 120:
        return f"a tensor of shape {tuple(values.shape)}"
    if values.dim() == 1:
        return "  ".join(f"{value:.4g}" for value in values.tolist())
    return "\n".join("  ".join(f"{value:7.4f}" for value in row) for row in values.tolist())


def format_report(title: str, rows: Iterable[tuple[str, Tensor | float | str]]) -> str:
    """A title above aligned pairs of a label and a value."""
    texts = [(key, item if isinstance(item, str) else format_numbers(item)) for key, item in rows]
    width = max(len(key) for key, _ in texts) + 2
    lines = [f"  {key:<{width}}" + text.replace("\n", "\n  " + " " * width) for key, text in texts]
    return "\n".join([title, *lines])


@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """The outcome of a test.

    Attributes:
        name: What was tested.
        null: The null hypothesis, in words.
        statistic: The test statistic.
        df: Degrees of freedom of its large-sample χ² distribution, or None if that distribution is
            normal.
        pvalue: The probability under the null hypothesis of a statistic at least as extreme.
        method: How `pvalue` was found.
        counts: The number of observations used from each sample.
    """

    name: str
    null: str
    statistic: float
    df: int | None
    pvalue: float
    method: str
    counts: tuple[int, ...]

    def __repr__(self) -> str:
        degrees = "" if self.df is None else f" on {self.df} degrees of freedom"
        pvalue = f"{self.pvalue:.3g}" if self.pvalue > 0 else "below 1e-300"
        rows = [
            ("null", self.null),
            ("observations", ", ".join(map(str, self.counts))),
            ("statistic", f"{self.statistic:.4g}{degrees}"),
            ("p-value", f"{pvalue} ({self.method})"),
        ]
        if self.method.startswith("large-sample") and min(self.counts) < SMALL_SAMPLE:
            rows.append(("note", "with so few observations, prefer num_resamples=9999"))
        return format_report(self.name, rows)


def chi_squared_test(
    name: str,
    null: str,
    statistic: Tensor,
    df: int,
    counts: tuple[int, ...],
    resampled: Tensor | None = None,
    scheme: str = "bootstrap",
) -> HypothesisTest:
    """Refer a statistic to χ², or to its `resampled` null values if there are any."""
    if resampled is None:
        pvalue, method = float(chi2.sf(float(statistic), df)), "large-sample χ²"
    else:
        pvalue, method = upper_tail(statistic, resampled), f"{len(resampled)} {scheme} resamples"
    return HypothesisTest(name, null, float(statistic), df, pvalue, method, counts)


def upper_tail(statistic: Tensor, resampled: Tensor) -> float:
    """The share of values at least as large, counting the statistic itself, ties and NaNs."""
    smaller = int((resampled < statistic - 1e-9 * statistic.abs()).sum())
    return 1 - smaller / (len(resampled) + 1)
