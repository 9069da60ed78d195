"""The command line's options."""

import argparse
import ast
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from xlmm._correction.catalogue import CORRECTIONS
from xlmm._estimation.timing import MEASURES
from xlmm._model import families
from xlmm._schema.version import __version__

READING = (
    *("metadata", "on", "pattern", "picks", "tmin", "tmax", "units", "positions", "variable"),
    *("value", "trial", "dims", "time_unit", "encoding", "decimal", "keep_marked"),
)
_STATISTICS = ("terms", "n_resamples", "scheme", "within", "generalize_over", "family", "totals", "weights", "sesoi")
_KEYWORD = re.compile(
    rf"(?<![\w\-])({'|'.join((*READING, *_STATISTICS))})="
    r"(\[[^\]]*\]|\{[^}]*\}|'[^']*'|\"[^\"]*\"|\d+)?"
)


class UsageError(Exception):
    """The arguments do not make a command."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see '{self.prog} --help')")


def in_flags(message: str) -> str:
    """A message of the library, with its keyword arguments spelt as options."""

    def flag(match: re.Match[str]) -> str:
        value = match[2] or ""
        if value.startswith(("[", "{")):
            try:
                given = ast.literal_eval(value.replace("...", "'COLUMN'"))
                names = map("=".join, given.items()) if isinstance(given, dict) else map(str, given)
                value = repr(",".join(names))
            except (ValueError, SyntaxError, TypeError):
                value = "NAMES"
        return f"--{match[1].replace('_', '-')} {value}".strip()

    message = message.replace("keep_marked=True", "--keep-marked").replace("dims=[]", "--dims ''")
    message = re.sub(r"\bwindow=\((\S+), (\S+)\)", r"--latency \1 \2", message)
    message = re.sub(r"it with data\.assign_coords\(.*\)\.", "it as a column of a --metadata table.", message)
    message = message.replace("adjacency={'channel': ...}, or None", "--adjacency or --positions, or --adjacency none")
    return _KEYWORD.sub(flag, message)


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _Parser(prog="xlmm", description="Mixed-model statistics on single trials of EEG, MEG and more.")
    parser.add_argument("--version", action="version", version=f"xlmm {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="{demo,test}")
    about = "Simulate a crossed experiment, test it, and print the regions found beside the truth."
    demo = commands.add_parser("demo", help=about, description=about)
    demo.add_argument("--seed", type=_count, default=1, help="of the data and the resamples (default: 1)")
    _add_output(demo, None, "xlmm-demo, or the next free name")
    about = "Test a formula on epoched files, and write result.nc, clusters.csv and report.html."
    example = "example: xlmm test 'sub-*_epo.fif' --metadata trials.csv --formula '~ condition + (1|subject)'"
    test = commands.add_parser(
        "test", help=about, description=about, epilog=example, usage="xlmm test FILE... --formula F [options]"
    )
    test.add_argument("files", nargs="+", metavar="FILE", help=".fif .set .mat .vhdr .nc .zarr .csv .tsv .xlsx")
    test.add_argument("-f", "--formula", metavar="F", help="as in lme4: '~ condition + (1|subject) + (1|item)'")
    test.add_argument("--dry-run", action="store_true", help="say what the files hold, and stop")
    _add_output(test, Path("xlmm-results"), "xlmm-results")
    _add_reading(test.add_argument_group("reading"))
    _add_layout(test.add_argument_group("signals in tables"))
    _add_statistics(test.add_argument_group("statistics"))
    arguments = parser.parse_args(argv)
    if arguments.command == "test" and arguments.formula is None and not arguments.dry_run:
        test.error("the following arguments are required: --formula")
    if arguments.command == "test" and arguments.sesoi and arguments.scheme == "labels":
        test.error("--sesoi needs the band that the flip gives; leave out --scheme labels")
    if arguments.command == "test" and arguments.measure and not arguments.latency:
        test.error("--measure says how --latency is measured; add --latency START END")
    return arguments


def _add_output(parser: argparse.ArgumentParser, default: Path | None, shown: str) -> None:
    parser.add_argument("-o", "--output", type=Path, default=default, metavar="FOLDER", help=f"default: {shown}")
    parser.add_argument("--overwrite", action="store_true", help="replace the results in that folder")


def _add_reading(group: Any) -> None:
    add = group.add_argument
    add(
        "-m",
        "--metadata",
        action="append",
        metavar="TABLE",
        help="CSV, TSV, xlsx or a quoted glob; repeatable",
    )
    add("--on", type=_names, metavar="COLUMNS", help="the table's keys (default: the columns it shares)")
    add("--pattern", metavar="TEMPLATE", help="labels in the paths, such as '{subject}_{condition}.set'")
    add(
        "--picks",
        type=_names,
        metavar="NAMES",
        help="channels or channel types to keep, such as Fz,Cz or eeg",
    )
    add("--tmin", type=float, metavar="SECONDS", help="the first time to keep")
    add("--tmax", type=float, metavar="SECONDS", help="the last time to keep")
    add("--units", metavar="UNIT", help="of files that state none, such as uV")
    add("--positions", metavar="TABLE", help="sensor positions: name, x, y, z")
    add("--variable", metavar="NAME", help="in a FieldTrip, NetCDF or Zarr file with several")
    add("--encoding", metavar="NAME", help="of tables that are not UTF-8, such as cp1251")
    add("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ',' where a table leaves it open")
    add("--keep-marked", action="store_true", help="keep the trials that a file marks as artefacts")


def _add_layout(group: Any) -> None:
    add = group.add_argument
    add(
        "--value",
        type=_names,
        metavar="COLUMNS",
        help="the signal (default: the formula's left side, or found)",
    )
    add("--trial", type=_names, metavar="COLUMNS", help="the columns that tell trials apart")
    add("--dims", type=_dimensions, metavar="COLUMNS", help="feature dimensions, such as channel=site,time")
    add("--time-unit", choices=("s", "ms"), help="of the time column")


def _add_statistics(group: Any) -> None:
    add = group.add_argument
    add("--terms", type=_names, metavar="TERMS", help="the terms to test (default: all but the intercept)")
    methods = ", ".join(
        name if name == own.title.lower() else f"{name} ({own.title})" for name, own in CORRECTIONS.items()
    )
    add("--correction", choices=list(CORRECTIONS), default="tfce", metavar="METHOD", help=methods)
    add("--n-resamples", type=_count, default=2000, metavar="N", help="default: 2000")
    add("--seed", type=_count, metavar="N", help="default: drawn, and recorded in the result")
    add("--alpha", type=_level, default=0.05, metavar="P", help="for the table and the report (default: 0.05)")
    add("--sesoi", type=_size, metavar="SIZE", help="the smallest effect of interest, to say where it is ruled out")
    add("--discoveries", action="store_true", help="add to the table how many features of each region are real")
    add("--latency", type=float, nargs=2, metavar=("START", "END"), help="time each effect within these seconds")
    add("--measure", choices=list(MEASURES), help="of --latency (default: area)")
    add("--adjacency", metavar="TEMPLATE", help="a FieldTrip neighbour template's name or file, or 'none'")
    add("--scheme", choices=("auto", "flip", "labels"), default="auto", help="'labels' is lmeEEG's shuffle")
    add("--within", type=_names, metavar="COLUMNS", help="the groups that labels are shuffled within")
    add("--generalize-over", type=_names, metavar="FACTORS", help="whose levels are resampled (default: chosen)")
    add("--family", default=families.DEFAULT, metavar="NAME", help=f"{', '.join(families.NAMES)} (default: the first)")
    add("--totals", type=_totals, metavar="COLUMN", help="the attempts behind each binomial count, or one number")
    add("--weights", metavar="COLUMN", help="how much each trial counts, or 'noise' to estimate that")
    add("--ml", action="store_true", help="fit by maximum likelihood, not REML")


def _names(text: str) -> list[str]:
    """Split at commas, but not at those of a term such as poly(x, 2)."""
    return [name.strip() for name in re.split(r",(?![^(]*\))", text) if name.strip()]


def _dimensions(text: str) -> dict[str, str]:
    pairs = (name.partition("=") for name in _names(text))
    return {dim.strip(): (column or dim).strip() for dim, _, column in pairs}


def _totals(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def _count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of 0 or more")
    return int(text)


def _size(text: str) -> float:
    if not re.fullmatch(r"\d*\.?\d+(e-?\d+)?", text) or not 0 < float(text) < float("inf"):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number above 0")
    return float(text)


def _level(text: str) -> float:
    if not re.fullmatch(r"\d*\.?\d+(e-\d+)?", text) or not 0 < float(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number between 0 and 1")
    return float(text)
