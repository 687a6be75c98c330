"""Every Python block of the README and the manual runs; a page's blocks share their names."""

import re
from pathlib import Path

import pytest

from tests.support.ranks import script_on_two_ranks
from tests.support.short_runs import LENGTH, shorten_long_chains
from torch_stiefel.infer import Posterior

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in sorted([*ROOT.glob("README.md"), *ROOT.glob("docs/*.md")])
    if BLOCK.search(page.read_text(encoding="utf-8"))
]
SHORTEN = """
import pytest, tests.support.short_runs
tests.support.short_runs.shorten_long_chains(pytest.MonkeyPatch())
"""


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if page.name != "README.md":  # That one runs at full length.
        shorten_long_chains(monkeypatch)
    names = {"__name__": "__docs__"}
    for block in BLOCK.findall(page.read_text(encoding="utf-8")):
        if not block.startswith("# torchrun"):
            exec(compile(block, page.name, "exec"), names)


def test_the_script_for_torchrun(tmp_path):
    blocks = BLOCK.findall((ROOT / "docs" / "gpus.md").read_text(encoding="utf-8"))
    (script,) = (block for block in blocks if block.startswith("# torchrun"))
    (tmp_path / "fit.py").write_text(SHORTEN + script, encoding="utf-8")
    script_on_two_ranks(tmp_path / "fit.py", tmp_path)
    assert Posterior.load(tmp_path / "posterior.zip").samples["frame"].shape == (8, LENGTH, 12, 2)
