"""Who was resampled and how, in words, from a null's record of it."""

from collections.abc import Mapping, Sequence
from typing import Any

from xlmm._resampling.units import TRIALS


def listed(words: Sequence[str]) -> str:
    """The words as a list in a sentence."""
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def describe_flip(details: Mapping[str, Any], terms: Sequence[str]) -> str:
    """What follows "a studentised wild cluster bootstrap", for these terms of the `resampling` attribute."""
    usual = {"units": list(details["levels"]), "rotated": {}, "held": {}}
    by_text: dict[tuple[str, str], list[str]] = {}
    for term in terms:
        if own := details["terms"].get(term) if "terms" in details else usual:
            by_text.setdefault(_clauses(own, details["levels"]), []).append(term)
    if len(by_text) == 1:
        return ", which {}{}".format(*next(iter(by_text)))
    return "." + "".join(f" For {listed(names)} it {how}{rest}" for (how, rest), names in by_text.items())


def _groups(sizes: Sequence[int]) -> str:
    return f"{'a group' if len(sizes) == 1 else 'groups'} of {listed(list(map(str, sizes)))}"


def _clauses(own: Mapping[str, Any], levels: Mapping[str, int]) -> tuple[str, str]:
    whole = [name for name, sizes in own["rotated"].items() if sizes == [levels[name]]]
    flipped = [name for name in own["units"] if sum(own["rotated"].get(name, [])) < levels[name]]
    rotated = [
        f"the {sizes[0]} levels of {name}" if name in whole else f"the levels of {name} within {_groups(sizes)}"
        for name, sizes in own["rotated"].items()
    ]
    each = [f"each {'other ' * (name in own['rotated'])}{name}" for name in flipped]
    how = [f"randomly rotates the scores of {listed(rotated)}"] * bool(rotated)
    how += [f"flips the sign of the score of {listed(each)}"] * bool(flipped)
    if own["units"] == [TRIALS]:
        rest = ", as the model has no grouping factor and its trials count as independent."
    else:
        rest = (
            f", so that the inference extends to new levels of {listed(own['units'])} whether or not the formula has "
            "the random slopes that the data have."
        )
    if rotated:
        rest += " Rotation assumes that those levels' effects are Gaussian, with one variance."
    if own["held"]:
        held = listed([f"these {count} levels of {name}" for name, count in own["held"].items()])
        rest += f" The finding holds for {held}, which were not resampled."
    return " and ".join(how), rest
