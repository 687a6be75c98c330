"""The distribution of a pair's outcome given its linear predictor: one kind of outcome a file."""

from torch_stiefel.models.networks.outcomes.base import Outcome
from torch_stiefel.models.networks.outcomes.binary import Binary
from torch_stiefel.models.networks.outcomes.continuous import Continuous
from torch_stiefel.models.networks.outcomes.count import Count
from torch_stiefel.models.networks.outcomes.ordinal import Ordinal

OUTCOMES: dict[str, type[Outcome]] = {
    "binary": Binary,
    "count": Count,
    "ordinal": Ordinal,
    "continuous": Continuous,
}
