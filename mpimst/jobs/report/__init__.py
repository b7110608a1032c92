"""A result as one HTML page that needs no network."""

import importlib.util
from pathlib import Path

from mpimst.base.errors import InputError
from mpimst.jobs.report.facts import gather_facts
from mpimst.mpc.machine import Machine
from mpimst.store.export import new_file
from mpimst.store.manifest import manifest_of
from mpimst.store.stored import Stored


def report(machine: Machine, folder: Path, path: Path) -> None:
    """The ranks reduce the result to a size that does not grow, and rank 0 draws that. Inside `machine.agreed`."""
    if not importlib.util.find_spec("matplotlib"):
        raise InputError("a report needs Matplotlib. Run: pip install matplotlib")
    with new_file(machine, path, (".html", ".htm")) as file:
        with machine.stage("report"):
            facts = gather_facts(Stored(machine, folder))
        if machine.rank == 0:
            with machine.budget.starting_up(), manifest_of(folder) as manifest:
                from mpimst.jobs.report.page import page

                file.write(page(folder.resolve().name, manifest, facts).encode(errors="backslashreplace"))
