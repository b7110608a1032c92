"""What a user can choose about a run. The command line, `solve`, the manifest and `--resume` all read this one list."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any, Literal, NamedTuple

from mpimst.base.errors import InputError
from mpimst.base.kept import kept_names

STOPS = ("tree", "euler", "tour")
MOST_EFFORT = 5
LINKAGES = ("single", "average")
# What --paper sets. Under --min-samples the tree would also take edges from the `cells` spanner's neighbours.
_OF_PAPER = {"method": "hierarchy", "spanner": "lsh", "euler": "join", "polish": 0, "min_samples": None}


class Whole(NamedTuple):
    """The values of an option: whole numbers from `low` to `high`, if there is one."""

    low: int
    high: int | None = None


class Between(NamedTuple):
    """The values of an option: real numbers from `low` to `high`."""

    low: float
    high: float


class Declaration(NamedTuple):
    """All that is known of an option but its name and default, which are those of its field in `Options`."""

    decides: Literal["reading", "tree", "result"]  # the first thing that it changes
    values: Whole | Between | tuple[str, ...]  # no choices stand for any text, or for a flag if the default is a bool
    help: str
    metavar: str | None = None
    unset: str = "off"  # what a default of None means
    planned: bool = True  # whether `plan` takes it


def _option(default: Any, *declaration: Any, **more: Any) -> Any:
    return field(default=default, metadata={"declaration": Declaration(*declaration, **more)})


@dataclass(frozen=True, init=False)
class Options:
    """Takes any of its fields by keyword. Pass only what the user chose: `paper` changes the defaults of the rest."""

    dataset: str | None = _option(
        None,
        "reading",
        (),
        "the array in an HDF5, .npz or safetensors file",
        "NAME",
        "points, else the only 2-D numeric one",
    )
    columns: str | None = _option(
        None,
        "reading",
        (),
        "a table's coordinates, by name or by number from 0: x,y or 1-3 or 2-",
        "LIST",
        "its vectors, else its numbers",
    )
    header: str | None = _option(
        None, "reading", ("yes", "no"), "whether a text file names its columns", unset="as it looks"
    )
    keep: str | None = _option(
        None,
        "reading",
        (),
        "columns of a table, or datasets of an HDF5 file, to carry along to the output: id,text. NEW=OLD renames one",
        "LIST",
        "none",
    )
    paper: bool = _option(
        False,
        "tree",
        (),
        "run the algorithm as the paper's theorem states it: LSH spanners, the quadtree, Parts 1 to 3 within --steps, "
        "the Euler tour joins on their levels, and no polishing",
    )
    method: str = _option(
        "hierarchy",
        "tree",
        ("hierarchy", "boruvka", "quadtree", "exact"),  # each is a function in pipeline/methods.py
        "hierarchy takes the spanner's minimum spanning tree, as boruvka does, and runs the paper's three parts only "
        "with --paper, a small --steps or --spanner lsh; quadtree is a tree embedding; exact compares all pairs",
    )
    spanner: str = _option(
        "cells", "tree", ("cells", "lsh"), "where the candidate edges come from; lsh has the paper's guarantee"
    )
    epsilon: float = _option(
        0.1, "tree", Between(0.01, 1), "lsh takes about n^(1 + E) edges, for a stretch of 2 + 1/E", "E"
    )
    euler: str = _option(
        "join", "result", ("join", "ranking"), "the paper's Euler tour join, or list ranking as its baseline"
    )
    audit: int = _option(
        0, "result", Whole(0), "bound the distance from the exact tree on N sampled points; 0 is off", "N"
    )
    seed: int = _option(0, "tree", Whole(0), "all randomness", "N", planned=False)
    effort: int = _option(
        2,
        "tree",
        Whole(1, MOST_EFFORT),
        "how near to exact the search aims: 1 is quickest, and each step halves the excess",
        "N",
    )
    # The analysis needs (3/4)^steps * alpha^4 to be small, and alpha is 2^16.
    steps: int = _option(
        160,
        "tree",
        Whole(1),
        "leader-compression steps in a phase, at most; from about 100 on, no phase is cut short",
        "H",
        planned=False,
    )
    stop_after: str = _option("tour", "result", STOPS, "the last stage")
    polish: int = _option(
        1, "result", Whole(0, 5), "0 keeps the paper's shortcut tour; up to 5, more buys a shorter one", "N"
    )
    metric: str = _option("euclidean", "tree", ("euclidean", "cosine"), "cosine weights are 1 - cos")
    min_samples: int | None = _option(
        None, "tree", Whole(1, 1000), "weigh by mutual reachability, with K as in scikit-learn's HDBSCAN", "K"
    )
    neighbours: int = _option(0, "tree", Whole(0, 1000), "keep each row's K nearest, as average linkage needs", "K")

    def __init__(self, **given: Any) -> None:
        chosen = {name: _checked_option(name, value) for name, value in given.items()}
        if chosen.get("paper"):
            _require_the_papers(chosen)
            chosen |= _OF_PAPER
        for name in DECLARED:
            object.__setattr__(self, name, chosen.get(name, getattr(Options, name)))
        kept_names(self.keep)  # which refuses a list that is malformed
        if self.epsilon != Options.epsilon and self.spanner != "lsh":
            raise InputError("--epsilon needs --spanner lsh or --paper; the cells spanner takes --effort")

    @property
    def uses_ivf(self) -> bool:
        """Whether the tree's edges come from the `cells` spanner: IVF lists, or in few dimensions a k-d tree."""
        return self.spanner == "cells" and self.method != "quadtree"

    @property
    def polishes(self) -> bool:
        return self.polish > 0 and self.reaches("tour")

    @property
    def needs_neighbours(self) -> bool:
        return self.polishes or self.min_samples is not None or self.neighbours > 0

    def reaches(self, stop: str) -> bool:
        """Whether the run goes as far as this one of STOPS."""
        return STOPS.index(stop) <= STOPS.index(self.stop_after)


DECLARED: Mapping[str, Declaration] = {option.name: option.metadata["declaration"] for option in fields(Options)}


def _deciding(what: str) -> tuple[str, ...]:
    return tuple(name for name, declaration in DECLARED.items() if declaration.decides == what)


READING = _deciding("reading")
OF_TREE = _deciding("tree")  # checkpoints hold for one choice of these
OF_RESULT = _deciding("result")  # and a finished result for one choice of these too
OF_DEDUP = (*READING, "metric", "effort", "seed")


def flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def whole_number(name: str, value: object, low: int, high: int | None = None) -> int:
    highest = high or math.inf
    if not isinstance(value, Integral) or isinstance(value, bool) or not low <= int(value) <= highest:
        wanted = f"of {low} or more" if high is None else f"from {low} to {high:,}"
        raise InputError(f"{name} is {value!r}, and must be a whole number {wanted}")
    return int(value)


def checked_distance(distance: object) -> float:
    if isinstance(distance, bool) or not isinstance(distance, Real) or not 0 <= float(distance) < math.inf:
        raise InputError(f"--distance is {distance!r}, and must be a number of 0 or more")
    return float(distance)


def _require_the_papers(chosen: Mapping[str, Any]) -> None:
    """Refuse a choice that would swap out a part of the theorem's algorithm, or that it would ignore."""
    for name, papers in _OF_PAPER.items():
        if chosen.get(name, papers) != papers:
            implied = "finds the tree of plain distances" if papers is None else f"means {flag(name)} {papers}"
            raise InputError(f"{flag(name)} {chosen[name]} contradicts --paper, which {implied}. Leave one of them out")
    # With --neighbours, the cells spanner runs beside the paper's to find those, and the effort is its own.
    if chosen.get("effort", Options.effort) != Options.effort and not chosen.get("neighbours"):
        raise InputError(f"--effort {chosen['effort']} contradicts --paper, whose spanner takes --epsilon instead")


def _checked_option(name: str, value: object) -> object:
    if name not in DECLARED:
        raise TypeError(f"Options() got an unexpected keyword argument {name!r}")
    default = getattr(Options, name)
    if value is None and default is None:
        return None
    if isinstance(default, bool):
        if value not in (True, False):  # NumPy's booleans are equal to these
            raise InputError(f"{flag(name)} is {value!r}, and must be True or False")
        return bool(value)
    return _checked(flag(name), value, DECLARED[name].values)


def _checked(name: str, value: object, values: Whole | Between | tuple[str, ...]) -> object:
    """As a plain Python value, which a manifest can hold."""
    if isinstance(values, Whole):
        return whole_number(name, value, *values)
    if isinstance(values, Between):
        if isinstance(value, Real) and values.low <= float(value) <= values.high:
            return float(value)
        raise InputError(f"{name} is {value!r}, and must be a number from {values.low} to {values.high}")
    if not isinstance(value, str) or (values and value not in values):
        raise InputError(f"{name} is {value!r}, and must be {' or '.join(map(repr, values)) or 'text'}")
    return str(value)
