"""The distribution of a pair's outcome given its linear predictor: one kind of outcome a file."""

from torch_stiefel._utils.checks import check_choice
from torch_stiefel.models.networks.outcomes.base import Outcome
from torch_stiefel.models.networks.outcomes.binary import Binary, Linked
from torch_stiefel.models.networks.outcomes.continuous import Continuous
from torch_stiefel.models.networks.outcomes.count import Count
from torch_stiefel.models.networks.outcomes.links import LINKS
from torch_stiefel.models.networks.outcomes.ordinal import Ordinal

_BY_NAME: dict[str, type[Outcome]] = {
    "binary": Binary,
    "count": Count,
    "ordinal": Ordinal,
    "continuous": Continuous,
}


def outcome_of(outcome: str | Outcome, link: str) -> Outcome:
    """From a model's two arguments."""
    check_choice("link", link, tuple(LINKS))
    if isinstance(outcome, type):
        raise TypeError(f"outcome takes an instance. Pass {outcome.__name__}().")
    if not isinstance(outcome, Outcome):
        check_choice("outcome", outcome, tuple(_BY_NAME))
        kind = _BY_NAME[outcome]
        outcome = kind(link) if issubclass(kind, Linked) else kind()
    if link != "probit" and not isinstance(outcome, Linked):
        raise ValueError("Only binary and ordinal outcomes take a link. Drop it.")
    return outcome
