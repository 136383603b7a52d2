"""Run the examples of a page. As a script, write what they print into the pages that it names."""

import contextlib
import io
import re
import sys
from pathlib import Path

import jax

EXAMPLE = re.compile(r"(```python\n(.*?)```\n)(?:\n```text\n.*?```\n)?", re.DOTALL)


def with_outputs(page: Path) -> str:
    """The text of the page, with each block of Python followed by what it prints now."""
    text = page.read_text("utf-8")
    names = {"__name__": __name__}

    def run(example: re.Match[str]) -> str:
        block, code = example.groups()
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(code, page.name, "exec", dont_inherit=True), names)
        return f"{block}\n```text\n{printed.getvalue()}```\n" if printed.getvalue() else block

    with jax.enable_x64('update("jax_enable_x64", True)' in "".join(code_of(text))):
        return EXAMPLE.sub(run, text)


def code_of(text: str) -> list[str]:
    """The blocks of Python in a page."""
    return [code for _, code in EXAMPLE.findall(text)]


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:]):
        path.write_text(with_outputs(path), "utf-8")
