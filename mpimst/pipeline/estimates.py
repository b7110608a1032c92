"""Where a run's estimates of its own accuracy come from, for each method."""

from collections.abc import Mapping
from typing import Any

from mpimst.base.options import Options
from mpimst.mst.shortcuts import are_ample
from mpimst.spanner.accuracy import EXACT, Accuracy


def needs_own_estimate(options: Options, n: int) -> bool:
    """Whether the tree must be examined. That goes by nearest neighbours, which say little of mutual reachability."""
    return options.method != "exact" and not _is_of_the_search(options, n) and not options.min_samples


def _is_of_the_search(options: Options, n: int) -> bool:
    """Whether the tree is the minimum spanning tree of what the search found, so that its estimate holds."""
    return options.uses_ivf and (options.method == "boruvka" or are_ample(options.steps, n))


def estimates_of(found: Mapping[str, Any], options: Options) -> dict[str, float | None]:
    """The manifest's entries, from the values `found` for the keys of `outline`. What is not known is None."""
    search: Accuracy | None = found["search's accuracy"]
    if options.method == "exact":
        tree: Accuracy | None = EXACT
    elif _is_of_the_search(options, found["points"].total):
        tree = search
    else:
        tree = found.get("tree's accuracy")
    neighbours = search if options.neighbours else tree
    has_mattered = options.neighbours > 0 or (options.uses_ivf and options.method != "exact")
    return {
        "estimated_excess": None if tree is None else tree.excess,
        "estimated_recall": None if neighbours is None else neighbours.recall,
        "search_capped": has_mattered and search is not None and search.is_capped,
    }
