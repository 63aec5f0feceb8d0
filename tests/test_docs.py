"""The code in the README and the manual runs as written, block after block."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import pytest

import skad

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = ["README.md", "docs/start.md", "docs/detectors.md", "docs/deploying.md"]


@pytest.mark.filterwarnings("ignore::skad.SkadWarning")
@pytest.mark.parametrize("page", PAGES)
def test_the_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks, names = BLOCK.findall((ROOT / page).read_text("utf-8")), {}
    assert blocks
    for block in blocks:
        exec(compile(block, page, "exec"), names)


@pytest.mark.filterwarnings("ignore::skad.SkadWarning")
def test_the_docstrings_examples_give_what_they_show():
    names = (m.name for m in pkgutil.walk_packages(skad.__path__, "skad.") if "__" not in m.name)
    results = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(result.attempted for result in results) > 0
    assert sum(result.failed for result in results) == 0
