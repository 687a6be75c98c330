"""The public signatures are promised. Run this module to record an addition to them."""

import ast
import importlib
import inspect
import re
from functools import cached_property
from pathlib import Path

import torch_stiefel

RECORD = Path(__file__).with_name("public_signatures.txt")
# Defaults that are written otherwise now, and mean the same wherever the old one worked.
WIDENED = {("infer.sample", "compile"), ("plot.latent_positions", "components")}
WIDENED |= {(f"stats.{name}", "special") for name in ("fit_langevin", "rank_test", "rayleigh_test")}
WIDENED |= {("infer.approximate", "num_samples"), ("infer.approximate", "max_steps")}
WIDENED |= {("models.select_rank", "method")}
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


def parameters_of(line):
    """A recorded name; its positional parameters; and each parameter's default, if it has one."""
    name, _, rest = line.partition("(")
    source = re.sub(r"<[^<>]*>", lambda found: repr(found[0]), rest or ")")
    arguments = ast.parse(f"def f({source}: pass").body[0].args
    positional = [one.arg for one in arguments.posonlyargs + arguments.args]
    defaults = dict.fromkeys(positional)
    defaults |= zip(positional[::-1], map(ast.unparse, arguments.defaults[::-1]), strict=False)
    for one, default in zip(arguments.kwonlyargs, arguments.kw_defaults, strict=True):
        defaults[one.arg] = default and ast.unparse(default)
    stars = {"*": arguments.vararg, "**": arguments.kwarg}
    return name, positional, defaults | {star: "any" for star, one in stars.items() if one}


def test_every_released_call_still_works():
    today = {name: rest for name, *rest in map(parameters_of, signatures())}
    records = sorted(RECORD.parent.glob("released/*/signatures.txt"))
    lines = [line for record in records for line in record.read_text("utf-8").splitlines()]
    assert lines
    for name, positional, defaults in map(parameters_of, lines):
        now_positional, now_defaults = today[name]
        assert now_positional[: len(positional)] == positional, name
        assert defaults.keys() <= now_defaults.keys(), name
        for key, default in now_defaults.items():
            before = defaults.get(key, default)
            assert default == before or before is None or (name, key) in WIDENED, (name, key)
            assert default is not None or key in defaults, (name, key)


def test_every_public_name_has_its_own_docstring():
    assert [name for name, value in public_objects() if not value.__doc__] == []


def test_every_example_is_listed():
    table = (ROOT / "docs" / "examples.md").read_text(encoding="utf-8")
    scripts = [path for path in ROOT.glob("examples/*.py") if "__main__" in path.read_text("utf-8")]
    assert scripts and [path.name for path in scripts if path.name not in table] == []


if __name__ == "__main__":
    RECORD.write_text("\n".join(sorted(signatures())) + "\n", encoding="utf-8")
