"""The manual is written as plain Markdown for a repository. This is where the site reads it differently."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File


def on_files(files: Any, config: Any) -> None:
    files.append(File.generated(config, "style.css", abs_src_path=str(Path(__file__).with_name("style.css"))))


def on_page_markdown(markdown: str, **_: Any) -> str:
    markdown = re.sub(r"\]\(\.\./notebooks/(\w+)\.ipynb", r"](notebooks/\1.md", markdown)
    markdown = re.sub(r"\]\(\.\./README\.md[^)]*", "](index.md", markdown)
    return re.sub(r"^\|.*", _row, markdown, flags=re.M)


def _row(row: re.Match) -> str:
    """GitHub needs the bar of a formula escaped inside a table, and Python-Markdown would show the backslash."""
    return re.sub(r"`[^`]*`", lambda code: code[0].replace(r"\|", "|"), row[0])
