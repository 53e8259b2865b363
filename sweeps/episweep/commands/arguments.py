"""The commands and their flags."""

import re
from argparse import ArgumentParser, ArgumentTypeError
from functools import partial

from .._version import __version__

_MODEL = "a model file, or the name of a built-in model"
_STORE = "the path or URL of a zarr store"


def parser() -> ArgumentParser:
    top = ArgumentParser(
        prog="episweep",
        description="Simulate and optimally control epidemic models for millions of cases.",
        epilog="Exit status: 0 when the work is done, 2 for bad input, 1 otherwise.",
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"episweep {__version__}")
    commands = top.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def add(name: str, module: str, summary: str, function: str = "") -> ArgumentParser:
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        command.set_defaults(action=(module, function or name))
        return command

    _run_flags(add("run", "running", "Run or resume a study."))

    command = add("status", "stores", "Show a store's progress, and its failures by cause.")
    command.add_argument("store", metavar="STORE", help=_STORE)
    command.add_argument(
        "--verify", action="store_true", help="read every chunk, and mark damaged ones as pending"
    )

    command = add("check", "models", "Check a model; print its adjoints, control law and R0.")
    command.add_argument("model", metavar="MODEL", help=_MODEL)
    command.add_argument("--latex", action="store_true", help="print the formulas as LaTeX")

    add("list", "models", "List the built-in models and studies.", "list_builtins")

    command = add("new", "models", "Copy a built-in model or study out for editing.")
    command.add_argument("name", metavar="NAME", help="a name from 'episweep list'")
    _output(command, "FILE", "where to write it (default: NAME.toml)", required=False)

    for name, summary in (
        ("report", "Write a store's results as one HTML page."),
        ("export", "Write a store's scalar results as .csv, .parquet or .nc (netCDF)."),
    ):
        command = add(name, "stores", summary)
        command.add_argument("store", metavar="STORE", help=_STORE)
        _output(command, "FILE", "the file to write")

    command = add("fit", "analyses", "Estimate a model's inputs from counts.")
    _fit_flags(command, "NAME=LOW:HIGH", "an input to fit")
    _output(command, "FILE", "draw the fit to a .png, .pdf or .svg file", required=False)

    command = add("posterior", "analyses", "Draw a model's inputs from their posterior.")
    summary = "an input to draw: beta=0.1:2 (uniform), or beta=log-normal:mean=0.5,sd=0.2"
    _fit_flags(command, "NAME=PRIOR", summary)
    command.add_argument("-n", "--n", type=_count, default=4000, help="draws (default: 4000)")
    command.add_argument("--seed", type=int, default=0, help="of the draws (default: 0)")
    summary = "a .csv file for the draws, or a .png, .pdf or .svg for their band; may be repeated"
    command.add_argument(
        "-o", "--output", metavar="FILE", action="append", default=[], help=summary
    )

    command = add("reproduce", "analyses", "Set a published study's numbers beside ours.")
    command.add_argument("name", metavar="NAME", nargs="?", help="one study (default: all)")
    _output(command, "FOLDER", "the folder for its tables and figures")
    return top


def _output(command: ArgumentParser, metavar: str, summary: str, required: bool = True) -> None:
    command.add_argument("-o", "--output", metavar=metavar, help=summary, required=required)


def _run_flags(command: ArgumentParser) -> None:
    command.add_argument("study", metavar="STUDY", help="a study file, or a built-in study's name")
    _output(command, "STORE", _STORE, required=False)
    where = command.add_mutually_exclusive_group().add_argument
    where("--workers", metavar="N", type=_count, help="threads (default: all that are allowed)")
    where("--scheduler", metavar="ADDRESS", help="run on a dask scheduler that is already up")
    where("--cluster", metavar="FILE", help="start workers as SLURM, PBS, SGE or LSF jobs")
    add = command.add_argument
    summary = "copy the cases that an earlier store holds; may be repeated"
    add("--reuse", metavar="STORE", action="append", default=[], help=summary)
    summary = "store trajectories as compressed float32"
    add("--compact", action="store_const", const=True, help=summary)
    add("--part", metavar="K/N", type=_part, default=(1, 1), help="run the Kth of N parts")
    add("--dry-run", action="store_true", help="estimate time, memory and size; write nothing")


def _fit_flags(command: ArgumentParser, estimate: str, meaning: str) -> None:
    add = command.add_argument
    add("model", metavar="MODEL", help=_MODEL)
    add("data", metavar="DATA", help="a table with a column of times or dates, and counts")
    add_pairs = partial(add, action="append", type=_pair)
    add_pairs(
        "--observe",
        metavar="COLUMN=KIND(X)",
        help="what a column counts: 'cases=incidence(beta*S*I/N)' or 'beds=prevalence(I)'",
        required=True,
    )
    add_pairs("--estimate", metavar=estimate, help=meaning, required=True)
    add("--loss", help="least-squares, poisson or negative-binomial; default: chosen from the data")
    add_pairs("--set", metavar="NAME=VALUE", help="an input to hold at a value", default=[])
    add("--time", metavar="COLUMN", help="the column of times or dates")
    add("--start", metavar="WHEN", help="the time or date that is the model's time 0")
    add("--sheet", help="the sheet, if a workbook has several")
    add("--decimal", metavar="MARK", help="'.' or ',', if the numbers are ambiguous")
    add("--dates", metavar="SPELLING", help="such as day-first or mmwr-weeks, if in doubt")
    add("--period", metavar="LENGTH", help="of a report, such as 7 or week, if the rows hide it")


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise ArgumentTypeError(f"{text!r} is not a whole number from 1")
    return int(text)


def _part(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"(\d{1,9})/(\d{1,9})", text.strip())
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise ArgumentTypeError(f"{text!r} is not K/N with K from 1 to N, such as 3/20")
    return int(match[1]), int(match[2])


def _pair(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (equals and name.strip() and value.strip()):
        raise ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE")
    return name.strip(), value.strip()
