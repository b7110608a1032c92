"""The commands and their options."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

from mpimst import __version__
from mpimst.errors import InputError
from mpimst.options import MAX_EFFORT, STOPS, Options
from mpimst.units import parse_size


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

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.", allow_abbrev=False
        )

    _run_options(command("run", "compute the tree and the tours of the points in HDF5 files"))
    info = command("info", "print a result's summary and its table of stages")
    info.add_argument("out", metavar="OUT", type=Path, help="a result folder")
    return top


def _run_options(run: argparse.ArgumentParser) -> None:
    add, default = run.add_argument, Options()
    add("inputs", metavar="INPUT", type=Path, nargs="+", help="HDF5 files, or folders of them; one point a row")
    add("-o", "--out", metavar="OUT", type=Path, required=True, help="the result folder")
    add("--dataset", metavar="NAME", help="the HDF5 dataset (default: points, else the only 2-D numeric one)")
    add("--memory", metavar="SIZE", type=_size, help="budget of each rank, such as 64M or 2G (default: a fair share)")
    add("--seed", metavar="N", type=_integer(0), default=default.seed, help="all randomness (default: %(default)s)")
    add(
        "--effort",
        metavar="N",
        type=_integer(1, MAX_EFFORT),
        default=default.effort,
        help=f"1 is the quickest, {MAX_EFFORT} gives the lightest tree (default: %(default)s)",
    )
    add(
        "--steps",
        metavar="H",
        type=_integer(1),
        default=default.steps,
        help="leader-compression steps in a phase, at most (default: %(default)s)",
    )
    add("--stop-after", choices=STOPS, default=default.stop_after, help="the last stage (default: %(default)s)")
    add("--overwrite", action="store_true", help="replace the result in OUT")
    add("--quiet", action="store_true", help="print no progress")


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
