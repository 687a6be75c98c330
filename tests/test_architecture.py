"""The import order, and the one place for other libraries' private names."""

import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

PACKAGE = Path(__file__).parent.parent / "torch_stiefel"
ROWS = [
    ["geometry"],
    ["special"],
    ["transforms"],
    ["constraints"],
    ["nn"],
    ["infer"],
    ["models"],
    ["plot"],
]
# These share a row with a part that they may not import.
BESIDE = {"distributions": "nn", "stats": "models", "datasets": "plot"}
ROW_OF = {part: index for index, row in enumerate(ROWS) for part in row}
JOBS = ["density", "speed", "results", "optim", "mcmc"]
UPSTREAM = {"torch", "pyro", "geoopt", "arviz", "poutine", "dist"}
SOURCES = sorted(PACKAGE.rglob("*.py"))


def dotted_names(path):
    """Everything that a file imports, and every dotted name in its code."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Attribute) and re.fullmatch(r"[\w.]+", ast.unparse(node)):
            yield ast.unparse(node)


def part_of(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


def row(part):
    return -1 if part.startswith("_") else ROW_OF[BESIDE.get(part, part)]


def test_each_part_imports_only_from_rows_above_it():
    pairs = {
        (part_of(path), name.split(".")[1])
        for path in SOURCES
        for name in dotted_names(path)
        if name.startswith("torch_stiefel.")
    }
    assert ("models", "infer") in pairs
    assert not [
        (user, used) for user, used in pairs if user != used and row(used) >= max(row(user), 0)
    ]


def imports_by_module():
    """For each module of ours, those of ours that it names, in functions and annotations too."""
    parts = {path: path.relative_to(PACKAGE.parent).with_suffix("").parts for path in SOURCES}
    paths = {".".join(parts[path]).removesuffix(".__init__"): path for path in SOURCES}
    return {
        module: {name if name in paths else name.rpartition(".")[0] for name in dotted_names(path)}
        & (paths.keys() - {module})
        for module, path in paths.items()
    }


def test_no_imports_form_a_circle():
    imports = imports_by_module()
    assert "torch_stiefel.infer.results.summary" in imports["torch_stiefel.infer.results.posterior"]
    graphlib.TopologicalSorter(imports).prepare()


def test_the_folders_of_infer_import_one_way():
    pairs = {
        (user.split(".")[2], used.split(".")[2])
        for user, imported in imports_by_module().items()
        for used in imported
        if all(name.startswith("torch_stiefel.infer.") for name in (user, used))
    }
    folders = {path.parent.name for path in PACKAGE.glob("infer/*/__init__.py")}
    assert folders == set(JOBS)
    assert not [
        (user, used)
        for user, used in pairs
        if {user, used} <= folders and JOBS.index(used) > JOBS.index(user)
    ]


def test_private_names_of_other_libraries_stay_in_one_place():
    def is_private(name):
        root, *rest = name.split(".")
        return root in UPSTREAM and any(one.startswith("_") and one[-2:] != "__" for one in rest)

    users = {part_of(path) for path in SOURCES if any(map(is_private, dotted_names(path)))}
    assert users == {"_upstream"}


def test_no_part_imports_an_optional_library():
    """tests/nn/test_layers.py has the parts that do without Pyro too."""
    parts = "distributions, infer, models, stats, plot, datasets"
    code = f"from torch_stiefel import {parts}; import sys; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=PACKAGE.parent, text=True)
    assert "torch" in loaded.split()
    assert not {"matplotlib", "arviz", "pandas"} & set(loaded.split())
