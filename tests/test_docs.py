"""The README and the manual say true things."""

import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import jaxmt

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))


@pytest.mark.slow_except("README.md")
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run_and_their_assertions_hold(page):
    code = examples(page)
    assert "assert " in code
    with jax.enable_x64("jax_enable_x64" in code):
        exec(compile(code, page.name, "exec", dont_inherit=True), {"__name__": __name__})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https)([^)#]+)", page.read_text("utf-8"))
    assert all((page.parent / target).exists() for target in targets)


def test_the_reference_names_everything():
    reference = (ROOT / "docs/api.md").read_text("utf-8")
    assert [name for name in jaxmt.__all__ if f"`{name}" not in reference] == []


def test_the_demonstration():
    command, environment = [sys.executable, "-m", "jaxmt"], os.environ | {"PYTHONUTF8": "1"}
    output = subprocess.check_output(command, cwd=ROOT, env=environment, encoding="utf-8")
    assert float(re.search(r"largest error +(\S+)", output)[1]) < 3e-6
    assert "exact 0.137955" in output
    assert "functions per second" in output
