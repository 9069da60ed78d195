"""The API reference: a page for each public module, and the list of names that ends docs/api.md."""

import inspect
import re
import sys
import textwrap
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File

sys.path.insert(0, str(Path(__file__).parents[1]))  # MkDocs loads a hook by its path

from website import docstrings

_LISTS = ("Parameters", "Attributes", "Returns", "Raises", "Warns")
_WIDTH = 88


def on_files(files: Any, config: Any) -> None:
    for module in docstrings.modules():
        described = [_describe(name, value, 2) for name, value in docstrings.members(module).items()]
        text = "\n\n".join([f"# {module.__name__}", docstrings.sections(module)[""].split("\n\n")[0], *described])
        files.append(File.generated(config, f"api/{module.__name__}.md", content=text))


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    if page.file.src_uri != "api.md":
        return markdown
    for module in docstrings.modules():
        markdown += f"\n## {module.__name__}\n\n| Name | Summary |\n|---|---|\n"
        for name, value in docstrings.members(module).items():
            summary = " ".join(docstrings.sections(value)[""].split("\n\n")[0].split())
            markdown += f"| [`{name.rpartition('.')[2]}`](api/{module.__name__}.md#{name}) | {summary} |\n"
    return markdown


def _public_name(value: Any) -> str | None:
    named = (item for module in docstrings.modules() for item in docstrings.members(module).items())
    return next((name for name, own in named if own is value), None)


def _link(name: str) -> str:
    return f"[`{name}`]({name.rpartition('.')[0]}.md#{name})"


def _describe(name: str, value: Any, level: int) -> str:
    title = ".".join(name.split(".")[1 - level :]).replace("_", r"\_")
    parts = [f"{'#' * level} {title} {{#{name}}}", _signature(name, value)]
    for heading, text in docstrings.sections(value).items():
        parts.append(f"**{heading}**" if heading else _as_method(value))
        parts += map(_entry, docstrings.entries(text)) if heading in _LISTS else map(_paragraph, text.split("\n\n"))
    methods = {own: (method, _public_name(method)) for own, method in docstrings.methods(value).items()}
    if rows := [f"| `.lmm.{own}` | {_link(public)} |" for own, (_, public) in methods.items() if public]:
        parts.append("\n".join(["| Method | Function |", "|---|---|", *rows]))
    parts += [_describe(f"{name}.{own}", method, 3) for own, (method, public) in methods.items() if not public]
    return "\n\n".join(filter(None, parts))


def _signature(name: str, value: Any) -> str:
    if not (parameters := docstrings.parameters(value)) and inspect.isclass(value):
        return ""
    # A space inside a default must not become a line break.
    words = re.sub(r"(?<!,) ", "\0", f"{name}{inspect.Signature(parameters)}")
    lines = textwrap.fill(words, _WIDTH, subsequent_indent="    ", break_long_words=False, break_on_hyphens=False)
    return "```python\n" + lines.replace("\0", " ") + "\n```"


def _as_method(value: Any) -> str:
    accessors = [own for name, own in docstrings.members(docstrings.xlmm).items() if name.endswith("Accessor")]
    calls = [
        f"`{accessor.__name__.removesuffix('Accessor')}.lmm.{name}(...)`"
        for accessor in accessors
        for name, method in docstrings.methods(accessor).items()
        if method is value
    ]
    return f"As a method: {' or '.join(calls)}" if calls else ""


def _entry(entry: tuple[str, str]) -> str:
    head, text = entry
    if not text:  # a section in prose
        return head
    names, _, kind = head.partition(" : ")
    term = ", ".join(f"`{name.strip()}`" for name in names.split(",")) + (f" <small>{kind}</small>" if kind else "")
    return f"{term}\n:   {textwrap.indent(text, '    ').lstrip()}"


def _paragraph(text: str) -> str:
    return f"```pycon\n{text}\n```" if text.lstrip().startswith(">>>") else text
