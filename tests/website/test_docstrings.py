"""The API reference is made from the docstrings, so they must be whole."""

import pytest

from website import docstrings

PUBLIC = {name: value for module in docstrings.modules() for name, value in docstrings.members(module).items()}
PUBLIC |= {
    f"{name}.{own}": method
    for name, value in PUBLIC.items()
    for own, method in docstrings.methods(value).items()
    if method not in PUBLIC.values()
}


def described(value):
    sections = docstrings.sections(value)
    listed = docstrings.entries(sections.get("Parameters", sections.get("Attributes", "")))
    return sorted(name for head, text in listed if text for name in docstrings.names_in(head))


def test_only_an_entry_with_text_counts():
    def function():
        """Summary.

        Parameters
        ----------
        a, b : int, optional
            Two lines,

            apart.
        bare
        **rest
            Others.

        Returns
        -------
        c
            No parameter.
        """

    assert described(function) == ["a", "b", "rest"]
    assert {"xlmm.test", "xlmm.sim.Design.table", "xlmm.plot.overview", "xlmm.datasets.crossed_erp"} <= set(PUBLIC)


@pytest.mark.parametrize("name", PUBLIC)
def test_every_parameter_is_described(name):
    parameters = docstrings.parameters(PUBLIC[name])
    names, found = sorted(own.name for own in parameters), described(PUBLIC[name])
    if any(own.kind is own.VAR_KEYWORD for own in parameters):  # what it passes on may be described too
        found = [own for own in found if own in names]
    assert found == names
