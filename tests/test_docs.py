"""The README and the manual say true things."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from marks import import_nnx

import jaxmt
from docs.tools.examples import code_of, with_outputs

ROOT = Path(__file__).parent.parent
README = ROOT / "README.md"
MANUAL = [ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


def code(page):
    return "".join(code_of(page.read_text("utf-8")))


def test_the_readme_shows_what_its_example_prints():
    text = README.read_text("utf-8")
    assert with_outputs(README) == text
    pairs = re.findall(r"(\S+), exact ([\d.+j]+)\n", text)
    assert len(pairs) == 3 and all(ours == exact for ours, exact in pairs)


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(code, MANUAL)), ids=lambda page: page.name)
def test_each_page_shows_what_its_examples_print(page):
    """To refresh a page, run `python docs/tools/examples.py PAGE`."""
    if "import nnx" in code(page):
        import_nnx()
    assert "print(" in code(page)
    assert with_outputs(page) == page.read_text("utf-8")


@pytest.mark.parametrize("page", list(filter(code, MANUAL)), ids=lambda page: page.name)
def test_a_printed_value_equals_the_exact_one_beside_it(page):
    outputs = "".join(re.findall(r"```text\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
    assert outputs
    for ours, exact in re.findall(r"(?<!± )(?<![\d.-])(-?[\d.]+), exact (-?[\d.]+)", outputs):
        assert ours == exact


@pytest.mark.parametrize("page", [README, *MANUAL], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https)([^)#]+)", page.read_text("utf-8"))
    assert all((page.parent / target).exists() for target in targets)


def test_the_reference_names_everything():
    reference = (ROOT / "docs/api.md").read_text("utf-8")
    assert sorted(re.findall(r"^::: jaxmt\.(\w+)$", reference, re.MULTILINE)) == jaxmt.__all__
    assert sorted(re.findall(r"^\| `(\w+)[(`]", reference, re.MULTILINE)) == jaxmt.__all__


def test_every_notebook_is_listed():
    listed = re.findall(r"\w+\.ipynb", (ROOT / "docs/notebooks.md").read_text("utf-8"))
    assert sorted(listed) == sorted(path.name for path in ROOT.glob("notebooks/*.ipynb"))


def test_the_demonstration():
    command, environment = [sys.executable, "-m", "jaxmt"], os.environ | {"PYTHONUTF8": "1"}
    output = subprocess.check_output(command, cwd=ROOT, env=environment, encoding="utf-8")
    assert float(re.search(r"largest error +(\S+)", output)[1]) < 3e-6
    assert "exact 0.137955" in output
    assert "functions per second" in output
