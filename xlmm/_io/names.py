"""What file names and column names say about subjects."""

import glob
import os
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

from xlmm._design.subjects import surely_subjects
from xlmm._io.messages import MissingFileError, examples
from xlmm._warnings import warn

PathLike = str | os.PathLike[str]

_BIDS_ENTITIES = {"sub": "subject", "ses": "session", "task": "task", "run": "run"}
RECORDING_KEYS = tuple(_BIDS_ENTITIES.values())


def plain(name: object) -> str:
    """A column's name without case, spaces or punctuation."""
    return re.sub(r"[\W_]+", "", str(name).casefold())


def subject_column(columns: Iterable[object]) -> str | None:
    """The column that holds subjects: `subject` itself, else the first usual name for it."""
    found = [str(name) for name in columns if surely_subjects(name)]
    return min(found, key=lambda name: (name != "subject", plain(name) != "subject"), default=None)


def expand(paths: PathLike | Iterable[PathLike]) -> list[Path]:
    """Existing paths, in the order given; a glob's matches in natural order (s2 before s10)."""
    found: list[Path] = []
    for given in [paths] if isinstance(paths, str | os.PathLike) else paths:
        if not isinstance(given, str | os.PathLike):
            raise ValueError(
                f"Expected a path, got {type(given).__name__}. For objects in memory use from_mne or from_dataframe."
            )
        name = os.path.expanduser(given)
        matches = [name] if os.path.exists(name) else _matches(Path(name))
        if not matches:
            raise MissingFileError(f"No file matches {name}. Check the path; the folder is {Path.cwd()}.")
        found += map(Path, matches)
    for path in found:
        if path.is_file() and path.stat().st_size == 0:
            raise ValueError(f"{path} is empty (0 bytes). Copy or export it again.")
    return found


def _matches(pattern: Path) -> list[str]:
    """The folders that exist are taken literally, brackets and all."""
    root = next((folder for folder in pattern.parents if folder.is_dir()), Path())
    found = glob.glob(str(pattern.relative_to(root)), root_dir=root, recursive=True)
    return [str(root / name) for name in sorted(found, key=_natural)]


def _natural(text: str) -> list[str | int]:
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", text))]


def companion(header: Path, *candidates: str) -> Path:
    """The first of these files that lies beside a header, which may name it with another machine's folder."""
    names = list(dict.fromkeys(re.split(r"[\\/]", name)[-1] for name in candidates if name))
    for name in names:
        if (header.parent / name).is_file():
            return header.parent / name
    # Windows, where these files are made, does not tell cases apart.
    beside = {file.name.casefold(): file for file in header.parent.iterdir() if file.is_file()}
    if found := [beside[name.casefold()] for name in names if name.casefold() in beside]:
        return found[0]
    raise MissingFileError(f"{header} needs the file {' or '.join(names)} in the same folder. Copy it there.")


def stem(path: Path) -> str:
    return re.sub(r"[-_]epo$", "", Path(re.sub(r"(?i)\.gz$", "", path.name)).stem)


def all_entities(path: Path) -> dict[str, str]:
    """The key-label pairs of a BIDS name; subject and session also from the nearest folders."""
    found = dict(re.findall(r"(?:^|_)([a-z]+)-([A-Za-z0-9+]+)(?=_|$)", stem(path)))
    if "sub" not in found:
        for folder in path.absolute().parent.parts[:-4:-1]:
            if match := re.fullmatch(r"(sub|ses)-([A-Za-z0-9+]+)", folder):
                found.setdefault(match[1], match[2])
    return found if "sub" in found else {}


def bids_entities(path: Path) -> dict[str, str]:
    """Subject, session, task and run of a BIDS name."""
    return {_BIDS_ENTITIES[key]: value for key, value in all_entities(path).items() if key in _BIDS_ENTITIES}


def match_pattern(path: Path, pattern: str) -> dict[str, str]:
    """The fields of a template such as `{subject}_{condition}.set`, matched to the end of a path."""
    pieces = re.split(r"\{([A-Za-z_]\w*)\}", pattern)
    if len(pieces) == 1:
        raise ValueError(f"The pattern {pattern!r} has no field. Write it like '{{subject}}_{{task}}.set'.")
    expression = ""
    for i, piece in enumerate(pieces):
        if i % 2 == 0:
            expression += re.escape(piece).replace(r"\*", "[^/]*")
        else:
            expression += f"(?P={piece})" if piece in pieces[1:i:2] else f"(?P<{piece}>[^/]+?)"
    match = re.search(f"(?:^|/){expression}$", path.absolute().as_posix())
    if match is None:
        raise ValueError(f"{path} does not fit the pattern {pattern!r}, which must cover the whole name.")
    return match.groupdict()


def subjects_from_stems(paths: Sequence[Path]) -> list[str]:
    """A different subject for each file: its stem, or its folder where all stems are the same."""
    labels = [stem(path) for path in paths]
    if len(paths) > 1 and len(set(labels)) == 1:
        folders = zip(*(path.absolute().parent.parts[::-1] for path in paths))
        labels = next((list(names) for names in folders if len(set(names)) > 1), labels)
    if repeated := [label for label, count in Counter(labels).items() if count > 1]:
        raise ValueError(
            f"Several files are called {examples(repeated)}, so their names do not say whether they are one "
            "subject. Give pattern= (such as '{session}/{subject}.set'), or a {subject: paths} mapping."
        )
    return labels


def warn_of_crossed_names(labels: Sequence[str]) -> None:
    """Files such as s01_go, s01_stop, s02_go, s02_stop are fewer subjects than files."""
    tokens = [re.split(r"[-_ .]+", label) for label in labels]
    if len({len(parts) for parts in tokens}) != 1:
        return
    counts = [len(set(column)) for column in zip(*tokens)]
    if sum(count > 1 for count in counts) > 1 and max(counts) < len(labels):
        warn(
            f"Each of {len(labels)} files was taken for a subject of its own ({examples(labels, 4)}), but "
            "parts of the names repeat. If a subject has several files, the p-values will be wrong: give "
            "pattern=, such as '{subject}_{condition}.set'."
        )
