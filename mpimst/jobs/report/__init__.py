"""A result as one HTML page that needs no network."""

import importlib.util
from pathlib import Path

from mpimst.base.errors import InputError
from mpimst.jobs.report.facts import gather_facts
from mpimst.mpc.machine import Machine
from mpimst.store.export import new_file
from mpimst.store.manifest import INDICES, manifest_of
from mpimst.store.stored import Stored


def report(machine: Machine, folder: Path, path: Path, words: str | None = None) -> None:
    """The ranks reduce the result to a size that does not grow, and rank 0 draws that. Inside `machine.agreed`."""
    stored = Stored(machine, folder)
    libraries = ["matplotlib", "bokeh"] if INDICES in stored.layouts else ["matplotlib"]
    if missing := [name for name in libraries if not importlib.util.find_spec(name)]:
        raise InputError(f"this report needs {' and '.join(missing)}. Run: pip install {' '.join(missing)}")
    with new_file(machine, path, (".html", ".htm")) as file:
        facts = gather_facts(stored, words)
        if machine.rank == 0:
            with machine.budget.starting_up(), manifest_of(folder) as manifest:
                from mpimst.jobs.report.page import page

                file.write(page(folder.resolve().name, manifest, facts).encode(errors="backslashreplace"))
