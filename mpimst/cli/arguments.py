"""The commands and their options."""

import argparse
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

from mpimst import __version__
from mpimst.errors import InputError
from mpimst.options import CHOICES, HEADERS, LEAST_EPSILON, MAX_EFFORT, MAX_POLISH, RANGES, STOPS, Options
from mpimst.units import parse_size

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
        ("export", "write the tree, the linkage matrix or the tour as one file", _export_options),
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
    add("--seed", metavar="N", type=_integer(0), default=Options.seed, help="all randomness (default: %(default)s)")
    _sizing_options(command)
    steps = "leader-compression steps in a phase, at most (default: %(default)s)"
    add("--steps", metavar="H", type=_integer(1), default=Options.steps, help=steps)
    add("--stop-after", choices=STOPS, default=Options.stop_after, help="the last stage (default: %(default)s)")
    add("--resume", action="store_true", help="go on from the checkpoints in OUT, on any number of ranks")
    add("--overwrite", action="store_true", help="replace the result in OUT; with --resume, only another job's")


def _result_argument(command: argparse.ArgumentParser) -> None:
    command.add_argument("out", metavar="OUT", type=Path, help="a result folder")


def _verify_options(command: argparse.ArgumentParser) -> None:
    _result_argument(command)
    _input_options(command, "as in the run")


def _cluster_options(command: argparse.ArgumentParser) -> None:
    _result_argument(command)
    add = command.add_mutually_exclusive_group(required=True).add_argument
    add("--k", metavar="K", type=_integer(1), help="K clusters, by single linkage")
    add("--distance", metavar="T", type=float, help="cut every edge that weighs more than T")
    add("--min-cluster-size", metavar="M", type=_integer(2), help="HDBSCAN's clusters, with -1 for noise")
    _file_options(command, ".npy, .csv or .h5")


def _export_options(command: argparse.ArgumentParser) -> None:
    _result_argument(command)
    command.add_argument("what", choices=("tree", "linkage", "tour"))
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
    add("--points", metavar="N", type=_integer(1, 2**50), required=True, help="rows of the input")
    add("--dims", metavar="D", type=_integer(1, 2**30), required=True, help="columns of the input")
    add("--ranks", metavar="P", type=_integer(1, 2**30), required=True, help="ranks of the run")
    add("--dtype", metavar="TYPE", choices=_TYPES, default="float32", help="as stored (default: %(default)s)")
    add("--memory", metavar="SIZE", type=_size, help="one more budget to plan for")
    _sizing_options(command)


def _input_options(command: argparse.ArgumentParser, default: str = "") -> None:
    add = command.add_argument
    formats = "HDF5, .npy, .fvecs, .fbin, Parquet, IDX, TSPLIB, CSV or other text"
    add("inputs", metavar="INPUT", type=Path, nargs="+", help=f"files, or folders of them: {formats}; one point a row")
    dataset = default or "points, else the only 2-D numeric one"
    add("--dataset", metavar="NAME", help=f"the HDF5 dataset (default: {dataset})")
    columns = (
        f"a table's coordinates, by name or by number from 0: x,y or 1-3 or 2- (default: {default or 'its numbers'})"
    )
    add("--columns", metavar="LIST", help=columns)
    add(
        "--header", choices=HEADERS, help=f"whether a text file names its columns (default: {default or 'as it looks'})"
    )
    _machine_options(command)


def _machine_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--memory", metavar="SIZE", type=_size, help="budget of each rank, such as 64M or 2G (default: a fair share)")
    add("--ranks", metavar="N", type=_integer(1, 2**30), help="start N ranks, with the MPI library's own launcher")
    add("--quiet", action="store_true", help="print no progress")


def _sizing_options(command: argparse.ArgumentParser) -> None:
    """The options that change what a run needs."""

    def add(name: str, purpose: str, **how: Any) -> None:
        if name in RANGES:
            how["type"] = _integer(*RANGES[name])
        default = getattr(Options, name)
        purpose += f" (default: {'off' if default is None else default})"
        command.add_argument(
            f"--{name.replace('_', '-')}", default=default, choices=CHOICES.get(name), help=purpose, **how
        )

    add("effort", f"1 is the quickest, {MAX_EFFORT} gives the lightest tree", metavar="N")
    add("method", "the paper's algorithm, its two baselines, or the exact tree")
    add("spanner", "where the candidate edges come from; lsh has the paper's guarantee")
    add("epsilon", "lsh takes about n^(1 + E) edges, for a stretch of 2 + 1/E", metavar="E", type=_epsilon)
    add("euler", "the paper's Euler tour join, or list ranking as its baseline")
    add("audit", "bound the distance from the exact tree on N sampled points; 0 is off", metavar="N")
    add("polish", f"0 keeps the paper's shortcut tour; up to {MAX_POLISH}, more buys a shorter one", metavar="N")
    add("metric", "cosine weights are 1 - cos")
    add("min_samples", "weigh by mutual reachability, with K as in scikit-learn's HDBSCAN", metavar="K")


def _epsilon(text: str) -> float:
    with suppress(ValueError):
        if LEAST_EPSILON <= float(text) <= 1:
            return float(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not a number from {LEAST_EPSILON} to 1")


def _size(text: str) -> int:
    try:
        return parse_size(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _integer(low: int, high: int | None = None) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not text.isdecimal() or int(text) < low or (high is not None and int(text) > high):
            wanted = f"of {low} or more" if high is None else f"from {low} to {high}"
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number {wanted}")
        return int(text)

    return parse
