"""Users' labels in pictures."""


def literal(label: object) -> str:
    """The label as matplotlib must be given it, or it would read `$...$` as mathematics."""
    return str(label).replace("$", r"\$")
