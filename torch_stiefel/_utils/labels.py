"""Matching two inputs by the labels of their rows or columns."""

from collections import Counter
from collections.abc import Hashable, Sequence

_MOST_NAMED = 5


def positions_of(wanted: Sequence[Hashable], labels: Sequence[Hashable], where: str) -> list[int]:
    """Where each of `wanted` stands among the `labels` of `where`, such as "the fitted nodes".

    Labels match by their text, which is all that a saved result keeps.
    """
    texts = [str(label) for label in labels]
    places = {text: place for place, text in enumerate(texts)}
    if len(places) < len(texts):
        repeated = [text for text, count in Counter(texts).items() if count > 1]
        raise ValueError(f"Labels repeat in {where}: {name_some(repeated)}. Make them unique.")
    if missing := [text for text in dict.fromkeys(map(str, wanted)) if text not in places]:
        raise ValueError(f"{name_some(missing)} not found in {where}. Check the labels.")
    return [places[str(label)] for label in wanted]


def matching_order(
    labels: Sequence[Hashable], where: str, reference: Sequence[Hashable], reference_name: str
) -> list[int]:
    """The index that puts `labels` in the order of `reference`. Both must hold the same ones."""
    ours, theirs = list(map(str, labels)), list(map(str, reference))
    if ours == theirs:
        return list(range(len(ours)))
    sides = ((ours, set(theirs), where), (theirs, set(ours), reference_name))
    differences = [
        f"{name_some(alone)} only in {name}"
        for texts, others, name in sides
        if (alone := [text for text in texts if text not in others])
    ]
    if differences:
        raise ValueError(
            f"The labels of {where} and of {reference_name} differ: {'; '.join(differences)}. "
            "Reindex one by the other, or pass .to_numpy() to match them by position."
        )
    positions_of(ours, theirs, reference_name)  # Refuses labels that repeat there.
    return positions_of(theirs, ours, where)


def name_some(labels: Sequence[Hashable]) -> str:
    """The first few labels, for a message."""
    more = f" and {len(labels) - _MOST_NAMED} more" if len(labels) > _MOST_NAMED else ""
    return ", ".join(repr(label) for label in labels[:_MOST_NAMED]) + more
