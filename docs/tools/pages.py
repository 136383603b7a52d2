"""MkDocs hooks that make pages of the README, the changelog, the licence and the notebooks.

The sources link to each other as files in the repository, so their links are mapped too.
"""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parents[2]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the pages that live outside `docs`, with the notebooks' stored figures."""

    def add(name: str, content: str | bytes) -> None:
        unlisted = InclusionLevel.NOT_IN_NAV
        files.append(File.generated(config, name, content=content, inclusion=unlisted))

    add("index.md", (ROOT / "README.md").read_text("utf-8"))
    add("changelog.md", (ROOT / "CHANGELOG.md").read_text("utf-8"))
    add("licence.md", "# Licence\n\n" + (ROOT / "LICENSE").read_text("utf-8"))
    for path in sorted((ROOT / "notebooks").glob("*.ipynb")):
        text, resources = MarkdownExporter().from_filename(str(path), {"unique_key": path.stem})
        add(f"notebooks/{path.stem}.md", f"{text}\n\n[Download this notebook](./{path.name})\n")
        add(f"notebooks/{path.name}", path.read_bytes())
        for name, figure in resources["outputs"].items():
            add(f"notebooks/{name}", figure)
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """Point each link to where its file lies in the site."""
    markdown = re.sub(r"\]\((?:\.\./)?(notebooks/\w+)\.ipynb\)", r"](\1.md)", markdown)
    markdown = re.sub(r"\]\((\.\./)?docs/", r"](\1", markdown)
    markdown = re.sub(r"\]\((\.\./)?CHANGELOG\.md", "](changelog.md", markdown)
    return markdown.replace("](LICENSE)", "](licence.md)")
