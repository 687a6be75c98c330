"""The public signatures are promised. Run this module to record an addition to them."""

import importlib
import inspect
import re
from functools import cached_property
from pathlib import Path

import torch_stiefel

RECORD = Path(__file__).with_name("public_signatures.txt")
ROOT = Path(__file__).parent.parent


def public_objects():
    for part in torch_stiefel.__all__:
        if part.islower():
            module = importlib.import_module(f"torch_stiefel.{part}")
            yield from ((f"{part}.{name}", getattr(module, name)) for name in module.__all__)
        else:
            yield part, getattr(torch_stiefel, part)


def bare_signature(function):
    try:
        signature = inspect.signature(function)
    except ValueError:  # The warning classes have none.
        return ""
    parameters = [one.replace(annotation=one.empty) for one in signature.parameters.values()]
    text = str(signature.replace(parameters=parameters, return_annotation=signature.empty))
    return re.sub(r" at 0x\w+", "", text)


def signatures():
    for name, value in public_objects():
        yield f"{name}{bare_signature(value)}"
        if not inspect.isclass(value):
            continue
        ours = [base for base in value.__mro__[::-1] if base.__module__.startswith("torch_stiefel")]
        members = {key: member for base in ours for key, member in vars(base).items()}
        for key, member in sorted(members.items()):
            if key.startswith("_") and key != "__call__":
                continue
            if isinstance(member, property | cached_property):
                yield f"{name}.{key}"
            elif inspect.isroutine(getattr(value, key)):
                yield f"{name}.{key}{bare_signature(getattr(value, key))}"


def test_signatures_are_those_promised():
    assert sorted(signatures()) == RECORD.read_text(encoding="utf-8").splitlines()


def test_every_public_name_has_its_own_docstring():
    assert [name for name, value in public_objects() if not value.__doc__] == []


def test_every_example_is_listed():
    table = (ROOT / "docs" / "examples.md").read_text(encoding="utf-8")
    scripts = [path for path in ROOT.glob("examples/*.py") if "__main__" in path.read_text("utf-8")]
    assert scripts and [path.name for path in scripts if path.name not in table] == []


if __name__ == "__main__":
    RECORD.write_text("\n".join(sorted(signatures())) + "\n", encoding="utf-8")
