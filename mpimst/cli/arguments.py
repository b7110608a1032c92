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
    OF_RESULT,
    OF_TREE,
    READING,
    Between,
    Options,
    Whole,
    flag,
    whole_number,
)
from mpimst.base.units import parse_size

_TYPES = ["bool", "float16", "float32", "float64", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64))]


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see '{self.prog} --help')")


def parser() -> argparse.ArgumentParser:
    # No abbreviations: one that works today would break when a later option shares its beginning.
    top = _Parser(
        prog="mpimst",
        description="Minimum spanning tree, Euler tour and travelling-salesman tour of high-dimensional points. "
        "Start it under mpiexec or srun, or alone as one rank.",
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"mpimst {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, purpose, add_options in (
        ("run", "compute the tree and the tours of the points in files", _run_options),
        ("info", "print a result's summary and its table of stages", _result_argument),
        ("verify", "recheck a result against its input, in parallel and within the budget", _verify_options),
        ("plan", "print the memory, rounds and traffic that a run will take", _plan_options),
        ("cluster", "write a cluster's number for each row", _cluster_options),
        ("export", "write the tree, the linkage matrix, the tour or the neighbours as one file", _export_options),
        ("report", "write a result as one HTML page", _report_options),
    ):
        description = f"{purpose[0].upper()}{purpose[1:]}."
        add_options(commands.add_parser(name, help=purpose, description=description, allow_abbrev=False))
    return top


def ranks_to_start(arguments: list[str]) -> int:
    """What --ranks asks for. A mistake in the arguments is left for the one rank that then starts to report."""
    asked = any(argument.split("=")[0] == "--ranks" for argument in arguments)
    if asked and arguments[0] != "plan" and not {"-h", "--help"} & set(arguments):
        with suppress(InputError):
            return parser().parse_args(arguments).ranks or 1
    return 1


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
    add = command.add_mutually_exclusive_group().add_argument
    add("--k", metavar="K", type=_integer("--k", 1), help="K clusters; without it, average linkage chooses how many")
    add("--distance", metavar="T", type=float, help="cut every edge that weighs more than T")
    add(
        "--min-cluster-size",
        metavar="M",
        type=_integer("--min-cluster-size", 2),
        help="HDBSCAN's clusters, with -1 for noise",
    )
    _file_options(command, ".npy, .csv or .h5")


def _export_options(command: argparse.ArgumentParser) -> None:
    _result_argument(command)
    command.add_argument("what", choices=("tree", "linkage", "tour", "neighbours"))
    _file_options(command, ".npy, .csv or .h5, or for the tour TSPLIB's .tour")


def _report_options(command: argparse.ArgumentParser) -> None:
    _result_argument(command)
    _file_options(command, ".html")


def _file_options(command: argparse.ArgumentParser, suffixes: str) -> None:
    purpose = f"the file to write or replace: {suffixes}"
    command.add_argument("-o", "--out", dest="file", metavar="FILE", type=Path, required=True, help=purpose)
    _machine_options(command)


def _plan_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--points", metavar="N", type=_integer("--points", 1, 2**50), required=True, help="rows of the input")
    add("--dims", metavar="D", type=_integer("--dims", 1, 2**30), required=True, help="columns of the input")
    add("--ranks", metavar="P", type=_integer("--ranks", 1, 2**30), required=True, help="ranks of the run")
    add("--dtype", metavar="TYPE", choices=_TYPES, default="float32", help="as stored (default: %(default)s)")
    add("--memory", metavar="SIZE", type=_size, help="one more budget to plan for")
    _declared_options(command, (name for name in (*OF_TREE, *OF_RESULT) if DECLARED[name].planned))


def _input_options(command: argparse.ArgumentParser, unset: str = "") -> None:
    formats = "HDF5, NumPy, safetensors, Parquet, Arrow, JSON, CSV, LIBSVM, TSPLIB, .fvecs, .fbin, IDX"
    purpose = f"files, or folders of them: {formats}; one point a row"
    command.add_argument("inputs", metavar="INPUT", type=Path, nargs="+", help=purpose)
    _declared_options(command, READING, unset)
    _machine_options(command)


def _machine_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--memory", metavar="SIZE", type=_size, help="budget of each rank, such as 64M or 2G (default: a fair share)")
    add(
        "--ranks",
        metavar="N",
        type=_integer("--ranks", 1, 2**30),
        help="start N ranks, with the MPI library's own launcher",
    )
    add("--quiet", action="store_true", help="print no progress")


def _declared_options(command: argparse.ArgumentParser, names: Iterable[str], unset: str = "") -> None:
    """`Options` checks their values, in the same words for the command line and for Python."""
    for name in names:
        declared = DECLARED[name]
        default = getattr(Options, name)
        if isinstance(default, bool):
            command.add_argument(flag(name), action="store_true", default=argparse.SUPPRESS, help=declared.help)
            continue
        is_number = isinstance(declared.values, Whole | Between)
        command.add_argument(
            flag(name),
            default=argparse.SUPPRESS,  # so that `Options` can tell what the user chose
            type=_parsed(int if isinstance(declared.values, Whole) else float) if is_number else str,
            metavar=declared.metavar or "|".join(map(str, declared.values)),
            help=f"{declared.help} (default: {(unset or declared.unset) if default is None else default})",
        )


def _parsed(number: Callable[[str], float]) -> Callable[[str], object]:
    """Text that is no such number stays text, for the check to refuse."""

    def parse(text: str) -> object:
        with suppress(ValueError):
            return number(text)
        return text

    return parse


def _size(text: str) -> int:
    try:
        return parse_size(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _integer(name: str, low: int, high: int | None = None) -> Callable[[str], int]:
    return lambda text: whole_number(name, _parsed(int)(text), low, high)
