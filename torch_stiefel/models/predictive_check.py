"""The result of a posterior predictive check."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True, repr=False)
class PredictiveCheck:
    """A discrepancy of the data, beside that of data sets simulated from the fitted model.

    Attributes:
        observed: Of the data, at each posterior draw used; shape (draws,).
        replicated: Of one simulated data set at each of those draws.
        pvalue: The share of draws in which `replicated` is at least `observed`. Near 0 or 1, the
            model cannot reproduce this feature of the data.
    """

    observed: Tensor
    replicated: Tensor
    pvalue: float

    def __repr__(self) -> str:
        return (
            f"Posterior predictive check: observed {self.observed.mean():.4g}, replicated "
            f"{self.replicated.mean():.4g} on average; p-value {self.pvalue:.3g} "
            f"from {len(self.observed)} draws"
        )
