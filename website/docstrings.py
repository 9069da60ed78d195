"""The public names, and the parts of their numpydoc docstrings."""

import inspect
import re
import textwrap
from typing import Any

import xlmm

_SECTION = re.compile(r"^([A-Z][\w ]*)\n-{3,}\n", re.M)


def modules() -> list[Any]:
    """The package, and the public modules in it."""
    return [xlmm, *(value for name in xlmm.__all__ if inspect.ismodule(value := getattr(xlmm, name)))]


def members(module: Any) -> dict[str, Any]:
    """The functions and classes in a module's `__all__`, by full name."""
    found = {f"{module.__name__}.{name}": getattr(module, name) for name in sorted(module.__all__, key=str.lower)}
    return {name: value for name, value in found.items() if callable(value)}


def methods(owner: Any) -> dict[str, Any]:
    """A class's own public methods. An accessor's are public functions."""
    names = [name for name in vars(owner) if not name.startswith("_")] if inspect.isclass(owner) else []
    return {name: getattr(owner, name) for name in names if inspect.isfunction(getattr(owner, name))}


def parameters(value: Any) -> list[inspect.Parameter]:
    """What a caller passes, without annotations. Nobody calls a warning or an accessor."""
    if inspect.isclass(value) and (issubclass(value, Warning) or value.__name__.endswith("Accessor")):
        return []
    given = inspect.signature(value).parameters.values()
    return [own.replace(annotation=own.empty) for own in given if own.name != "self"]


def sections(value: Any) -> dict[str, str]:
    """A docstring's sections by title. The text before the first has an empty one."""
    first, *rest = _SECTION.split(inspect.getdoc(value) or "")
    return {"": first.strip(), **{title: text.strip("\n") for title, text in zip(rest[::2], rest[1::2])}}


def entries(section: str) -> list[tuple[str, str]]:
    """Each unindented line of a section, with the indented text below it."""
    found = re.findall(r"^(\S.*)\n?((?:^(?: .*)?\n?)*)", section, re.M)
    return [(head, textwrap.dedent(text).strip()) for head, text in found]


def names_in(head: str) -> list[str]:
    """The parameters that an entry such as ``a, b : int`` is about."""
    return [name.strip().lstrip("*") for name in head.split(":")[0].split(",")]
