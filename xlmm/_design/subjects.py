"""The one rule that says which factor is the subject."""

import re
from collections.abc import Iterable

_NUMBERED = r"s?(id|nr|no|num|number|code|name|label)?"
_SURELY = re.compile(rf"(subject|subj|sub|participant){_NUMBERED}")
# As a grouping factor these are subjects. As a file's column they may be a diagnosis, or what a picture shows.
_LIKELY = re.compile(rf"(patient|person|animal|mouse|rat|monkey){_NUMBERED}")
_ITEM = re.compile(rf"(item|stimulus|stimuli|stim|word|sentence|image|picture){_NUMBERED}")


def names_subjects(name: str) -> bool:
    """Whether labs use this name for their subjects, in any spelling."""
    return _is(_SURELY, name) or _is(_LIKELY, name)


def surely_subjects(name: object) -> bool:
    """Whether this name can mean nothing but subjects, so that a reader may take its column for them."""
    return _is(_SURELY, str(name))


def subject_candidates(factors: Iterable[str], coordinates: Iterable[str] = ()) -> list[str]:
    """The subject or, where names do not tell, all that may be it, in the formula's order.

    It is the grouping factor with a subject's name, or with one as a part, as in `lab:subject`. Failing that, it is
    a factor that does not have an item's name, or else any. A model without factors leaves it to the coordinates.
    """
    factors = list(factors)
    named = [name for name in factors or coordinates if any(map(names_subjects, name.split(":")))]
    if named:
        return [min(named, key=lambda name: (name.count(":"), name != "subject", name))]
    return [name for name in factors if not any(_is(_ITEM, part) for part in name.split(":"))] or factors


def _is(kind: re.Pattern[str], name: str) -> bool:
    return kind.fullmatch(re.sub(r"[\W_]", "", name.lower())) is not None
