"""The tutorials: each notebook is executed and becomes a page. One that fails stops the build."""

import base64
import html
import logging
import os
import re
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import nbformat
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError

_FOLDER = Path(__file__).parents[1] / "notebooks"
_WIDGET = "application/vnd.jupyter.widget-view+json"
_PROGRESS = re.compile(r"\d+%\|")
_KERNELS = 2
_log = logging.getLogger("mkdocs.hooks.notebooks")
# Outputs enter a page after its Markdown has been read, so that nothing in them is taken for Markdown.
_outputs: dict[str, str] = {}


def on_files(files: Any, config: Any) -> None:
    paths = sorted(_FOLDER.glob("*.ipynb"))
    with ThreadPoolExecutor(_KERNELS) as pool:
        notebooks = list(pool.map(_execute if config.extra["execute"] else _read, paths))
    _outputs.clear()
    for path, notebook in zip(paths, notebooks):
        pictures: dict[str, bytes] = {}
        files.append(File.generated(config, f"notebooks/{path.stem}.md", content=_page(path, notebook, pictures)))
        for name, content in {f"{path.stem}.ipynb": path.read_bytes(), **pictures}.items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))


def on_page_content(content: str, **_: Any) -> str:
    return re.sub(r"<!-- output \d+ -->", lambda mark: _outputs[mark[0]], content)


def _read(path: Path) -> Any:
    return nbformat.read(path, as_version=4)


def _execute(path: Path) -> Any:
    notebook = _read(path)
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    with tempfile.TemporaryDirectory() as folder:
        try:
            NotebookClient(notebook, timeout=900).execute(cwd=folder, env=environment)
        except CellExecutionError as error:
            raise PluginError(f"{path.name} failed:\n{error}") from None
    if not any(cell.get("outputs") for cell in notebook.cells):
        _log.warning("%s shows nothing.", path.name)
    return notebook


def _page(path: Path, notebook: Any, pictures: dict[str, bytes]) -> str:
    parts = []
    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            # On the site the manual is one folder up, and the other notebooks are pages.
            parts.append(re.sub(r"\]\((\w+)\.ipynb", r"](\1.md", cell.source).replace("](../docs/", "](../"))
        elif cell.cell_type == "code":
            parts.append(f"````python\n{cell.source}\n````")
            drawn = [out.data["image/png"] for out in cell.outputs if "image/png" in out.get("data", {})]
            if len(drawn) > len(set(drawn)):
                _log.warning("This cell of %s shows a figure twice:\n%s", path.name, cell.source)
            for shown in filter(None, (_output(out, path.stem, pictures) for out in cell.outputs)):
                parts.append(mark := f"<!-- output {len(_outputs)} -->")
                _outputs[mark] = f'<div class="output">{shown}</div>'
    return "\n\n".join([*parts, f"[Download this notebook]({path.name})"])


def _output(output: Any, stem: str, pictures: dict[str, bytes]) -> str:
    if output.output_type == "stream":
        text = output.text
        if output.name == "stderr":
            # A warning begins with the kernel's temporary file, and ends with the line of code that is shown above.
            text = re.sub(r"^\S+:\d+: (\w*Warning: .*\n)(?:  .*\n)?", r"\1", text, flags=re.M)
            text = "\n".join(line for line in text.splitlines() if line.strip() and not _PROGRESS.search(line))
        return f'<pre class="{output.name}">{html.escape(text)}</pre>' if text.strip() else ""
    data = output.get("data", {})
    if "image/png" in data:
        pictures[name := f"{stem}-{len(pictures) + 1}.png"] = base64.b64decode(data["image/png"])
        return f'<img src="{name}" alt="The figure that this code draws">'
    if "text/html" in data:
        return data["text/html"]
    if _WIDGET in data:
        return "" if _PROGRESS.search(data.get("text/plain", "")) else "<em>A widget: run the notebook to use it.</em>"
    return f"<pre>{html.escape(data['text/plain'])}</pre>" if "text/plain" in data else ""
