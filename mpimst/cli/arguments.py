"""The commands and their options."""

import argparse
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

from mpimst import __version__
from mpimst.base.errors import InputError
from mpimst.base.options import (
    DECLARED,
    LINKAGES,
    MOST_EFFORT,
    OF_DEDUP,
    READING,
    Between,
    Options,
    Whole,
    flag,
    whole_number,
)
from mpimst.base.units import parse_size
from mpimst.host.cores import usable_cores

ALL_CORES = -1  # as the value of --ranks

_MOST_RANKS = 2**30
_TYPES = ["bool", "float16", "float32", "float64"]
_TYPES += ["int8", "int16", "int32", "int64", "uint8", "uint16", "uint32", "uint64"]


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see '{self.prog} --help')")


def parser() -> argparse.ArgumentParser:
    # No abbreviations: one that works today would break when a later option shares its beginning.
    top = _Parser(
        prog="mpimst",
        description="Minimum spanning tree, Euler tour and travelling-salesman tour of high-dimensional points. "
        "Start it with --ranks, under mpiexec or srun, or alone as one rank.",
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"mpimst {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, purpose, add_options in (
        ("run", "compute the tree and the tours of the points in files", _run_options),
        ("info", "check a result's files, and print its summary and its table of stages", _result_argument),
        ("verify", "recheck a result against its input, in parallel and within the budget", _verify_options),
        ("plan", "print the memory, rounds and traffic that a run will take", _plan_options),
        ("cluster", "write a cluster's number for each row", _cluster_options),
        (
            "export",
            "write the tree, linkage matrix, tour, neighbours, rows or topics as one file",
            _export_options,
        ),
        ("dedup", "find the rows that nearly repeat an earlier row, or a row of another set", _dedup_options),
        ("report", "write a result as one HTML page", _report_options),
    ):
        description = f"{purpose[0].upper()}{purpose[1:]}."
        add_options(commands.add_parser(name, help=purpose, description=description, allow_abbrev=False))
    return top


def ranks_to_start(arguments: list[str]) -> int:
    """What --ranks asks for. A mistake in the arguments is left for the one rank that then starts to report."""
    asked = any(argument.split("=")[0] == "--ranks" for argument in arguments)
    wants_help = "-h" in arguments or "--help" in arguments
    if asked and not wants_help and arguments[0] != "plan":  # there it describes a later run
        with suppress(InputError):
            # After "--" it was a file's name, perhaps in a command that has no such option.
            return count_of_ranks(getattr(parser().parse_args(arguments), "ranks", None) or 1)
    return 1


def count_of_ranks(ranks: int) -> int:
    return usable_cores() if ranks == ALL_CORES else ranks


def _run_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("-o", "--out", metavar="OUT", type=Path, required=True, help="the result folder")
    _input_options(command)
    _declared_options(command, (name for name in DECLARED if name not in READING))
    add("--resume", action="store_true", help="go on from the checkpoints in OUT, on any number of ranks")
    add("--overwrite", action="store_true", help="replace the result in OUT; with --resume, only another job's")


def _result_argument(command: argparse.ArgumentParser) -> None:
    command.add_argument("out", metavar="OUT", type=Path, help="a result folder")


def _verify_options(command: argparse.ArgumentParser) -> None:
    _result_argument(command)
    _input_options(command, "as in the run")


def _cluster_options(command: argparse.ArgumentParser) -> None:
    _result_argument(command)
    purpose = "average finds the topics in embeddings, and needs a run with --neighbours (default: %(default)s)"
    command.add_argument("--linkage", choices=LINKAGES, default="single", help=purpose)
    add = command.add_argument
    add("--k", metavar="K", type=_integer("--k", 1), help="K clusters; without it, average linkage chooses how many")
    add("--distance", metavar="T", type=float, help="cut every edge that weighs more than T")
    add(
        "--min-cluster-size",
        metavar="M",
        type=_integer("--min-cluster-size", 2),
        help="HDBSCAN's clusters, with -1 for noise; under average linkage, the fewest rows in a cluster",
    )
    _file_options(command, ".npy, .csv, .h5 or .parquet")


def _export_options(command: argparse.ArgumentParser) -> None:
    _result_argument(command)
    command.add_argument("what", type=_british, choices=("tree", "linkage", "tour", "neighbours", "rows", "topics"))
    purpose = "make the tour a path, which begins after its longest step"
    command.add_argument("--open", action="store_true", help=purpose)
    _words_option(command)
    _file_options(command, ".npy, .csv, .h5 or .parquet, or for the tour TSPLIB's .tour")


def _dedup_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("inputs", metavar="INPUT", type=Path, nargs="+", help="files, or folders of them, as for run")
    purpose = "the greatest distance of a duplicate; under the cosine it is 1 - cos"
    add("--distance", metavar="T", type=_parsed(float), required=True, help=purpose)
    purpose = "compare each row with those of this other set, and not with the rest of INPUT"
    add("--against", metavar="INPUT", type=Path, nargs="+", action="extend", help=purpose)
    add("--drop", action="store_true", help="write only the rows that stay")
    _declared_options(command, (name for name in OF_DEDUP if name != "effort"))
    purpose = f"1 to {MOST_EFFORT}; more misses fewer pairs, and takes longer (default: {Options.effort})"
    add("--effort", metavar="N", type=_parsed(int), default=argparse.SUPPRESS, help=purpose)
    _file_options(command, ".parquet or .csv, or without --keep .npy or .h5")


def _report_options(command: argparse.ArgumentParser) -> None:
    _result_argument(command)
    _words_option(command)
    _file_options(command, ".html")


def _words_option(command: argparse.ArgumentParser) -> None:
    command.add_argument("--words", metavar="COLUMN", help="name each topic by its words in this kept column of text")


def _file_options(command: argparse.ArgumentParser, suffixes: str) -> None:
    purpose = f"the file to write or replace: {suffixes}"
    command.add_argument("-o", "--out", dest="file", metavar="FILE", type=Path, required=True, help=purpose)
    _machine_options(command)


def _plan_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("inputs", metavar="INPUT", type=Path, nargs="*", help="the run's files or folders; or else give their shape")
    add("--points", metavar="N", type=_integer("--points", 1, 2**50), help="rows of the input")
    add("--dims", metavar="D", type=_integer("--dims", 1, 2**30), help="columns of the input")
    add("--dtype", metavar="TYPE", choices=_TYPES, help="as stored (default: float32)")
    add("--ranks", metavar="P", type=_ranks, required=True, help="ranks of the run; -1 is one for each usable core")
    add("--memory", metavar="SIZE", type=_size, help="one more budget to plan for")
    add("--scratch", metavar="DIR", type=Path, help="plan that budget for a run with this option; DIR is not looked at")
    _declared_options(command, (name for name in DECLARED if DECLARED[name].planned))


def _input_options(command: argparse.ArgumentParser, unset: str = "") -> None:
    formats = "HDF5, NumPy, safetensors, Parquet, Arrow, JSON, CSV, LIBSVM, TSPLIB, .fvecs, .fbin, IDX"
    purpose = f"files, or folders of them: {formats}; one point a row"
    command.add_argument("inputs", metavar="INPUT", type=Path, nargs="+", help=purpose)
    _declared_options(command, READING, unset)
    _machine_options(command)


def _machine_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--memory", metavar="SIZE", type=_size, help="budget of each rank, such as 64M or 2G (default: a fair share)")
    purpose = "a folder on a local disk, for what does not fit --memory; the result is the same"
    add("--scratch", metavar="DIR", type=Path, help=purpose)
    purpose = "start N ranks, with the MPI library's own launcher; -1 starts one for each usable core"
    add("--ranks", metavar="N", type=_ranks, help=purpose)
    add("--quiet", action="store_true", help="print no progress")


def _declared_options(command: argparse.ArgumentParser, names: Iterable[str], unset: str = "") -> None:
    """`Options` checks their values, in the same words for the command line and for Python.

    One that is not typed is left out of the parsed arguments, so that `Options` can tell a choice from a default.
    `unset` says what a default of None means, where that is not what it means in a run.
    """
    for name in names:
        declared = DECLARED[name]
        default = getattr(Options, name)
        spellings = dict.fromkeys([flag(name), _american(flag(name))])
        if isinstance(default, bool):
            command.add_argument(*spellings, action="store_true", default=argparse.SUPPRESS, help=declared.help)
            continue
        if default is None:
            default = unset or declared.unset
        command.add_argument(
            *spellings,
            default=argparse.SUPPRESS,
            type=_parser_of(declared.values),
            metavar=declared.metavar or "|".join(map(str, declared.values)),
            help=f"{declared.help} (default: {default})",
        )


def _parser_of(values: object) -> Callable[[str], object]:
    if isinstance(values, Whole):
        return _parsed(int)
    if isinstance(values, Between):
        return _parsed(float)
    return str


def _parsed(number: Callable[[str], float]) -> Callable[[str], object]:
    """Text that is no such number stays text, for the check to refuse."""

    def parse(text: str) -> object:
        with suppress(ValueError):
            return number(text)
        return text

    return parse


def _american(text: str) -> str:
    return text.replace("neighbour", "neighbor")


def _british(text: str) -> str:
    return text.replace("neighbor", "neighbour")


def _ranks(text: str) -> int:
    value = _parsed(int)(text)
    if isinstance(value, int) and (value == ALL_CORES or 1 <= value <= _MOST_RANKS):
        return value
    wanted = f"a whole number from 1 to {_MOST_RANKS:,}, or {ALL_CORES} for one on each usable core"
    raise InputError(f"--ranks is {value!r}, and must be {wanted}")


def _size(text: str) -> int:
    try:
        return parse_size(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _integer(name: str, low: int, high: int | None = None) -> Callable[[str], int]:
    return lambda text: whole_number(name, _parsed(int)(text), low, high)
