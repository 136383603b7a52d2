"""The README and the manual say true things."""

import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import pytest
from marks import import_nnx

import jaxmt

ROOT = Path(__file__).parent.parent
README, MANUAL = ROOT / "README.md", sorted((ROOT / "docs").glob("*.md"))


def blocks(page, language="python"):
    return "".join(re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL))


def run(page):
    code = blocks(page)
    if "import nnx" in code:
        import_nnx()
    with jax.enable_x64("jax_enable_x64" in code):
        exec(compile(code, page.name, "exec", dont_inherit=True), {"__name__": __name__})


def test_the_readme_shows_what_its_example_prints(capsys):
    run(README)
    printed = capsys.readouterr().out
    assert printed == blocks(README, "text")
    pairs = re.findall(r"(\S+), exact (\S+)", printed)
    assert pairs and all(ours == exact for ours, exact in pairs)


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(blocks, MANUAL)), ids=lambda page: page.name)
def test_examples_run_and_their_assertions_hold(page, capsys):
    assert "assert " in blocks(page)
    run(page)
    assert blocks(page, "text") in capsys.readouterr().out


@pytest.mark.parametrize("page", [README, *MANUAL], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https)([^)#]+)", page.read_text("utf-8"))
    assert all((page.parent / target).exists() for target in targets)


def test_the_reference_names_everything():
    reference = (ROOT / "docs/api.md").read_text("utf-8")
    assert sorted(re.findall(r"^::: jaxmt\.(\w+)$", reference, re.MULTILINE)) == jaxmt.__all__


def test_every_notebook_is_listed():
    listed = re.findall(r"\w+\.ipynb", (ROOT / "docs/notebooks.md").read_text("utf-8"))
    assert sorted(listed) == sorted(path.name for path in ROOT.glob("notebooks/*.ipynb"))


def test_the_demonstration():
    command, environment = [sys.executable, "-m", "jaxmt"], os.environ | {"PYTHONUTF8": "1"}
    output = subprocess.check_output(command, cwd=ROOT, env=environment, encoding="utf-8")
    assert float(re.search(r"largest error +(\S+)", output)[1]) < 3e-6
    assert "exact 0.137955" in output
    assert "functions per second" in output
