"""Whether what a folder holds is the work of this job, so that a run can go on from it."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from mpimst.arrays import Ints
from mpimst.base.errors import InputError
from mpimst.base.options import OF_RESULT, OF_TREE, Options, flag
from mpimst.geometry.points import Points
from mpimst.mpc.machine import Machine
from mpimst.mpc.shares import own_range
from mpimst.store.checkpoint import Checkpoints
from mpimst.store.manifest import KEPT, MANIFEST, NODES, manifest_of
from mpimst.store.result import checksum
from mpimst.store.stored import is_intact
from mpimst.tables.batches import Kept, are_equal
from mpimst.tables.stored import StoredColumns

_OF_INPUT = ("n", "d", "input_checksum")


def job_of(machine: Machine, points: Points, options: Options) -> dict[str, Any]:
    """All that the tree depends on. The input counts by its values, whatever files hold them. Two rounds."""
    of_input = {"n": points.length, "d": points.d, "input_checksum": checksum(machine, points.fingerprints)}
    return of_input | {name: getattr(options, name) for name in OF_TREE}


def rival_checksum(
    machine: Machine, out: Path, job: Mapping[str, Any], options: Options, overwrite: bool
) -> str | None:
    """The input's checksum in the folder's work, if that differs from the job's and the work may yet be of this job.

    The work is the checkpoints, or without those the result. One round.
    """
    stored = Checkpoints(machine, out).jobs()
    wanted = dict(job)
    if not stored:
        wanted |= {name: getattr(options, name) for name in OF_RESULT}
        with suppress(InputError), manifest_of(out) as manifest:
            stored = [manifest]
    rival = stored[0].get("input_checksum") if stored else None
    is_rival = rival not in (None, job["input_checksum"])
    # Work with other options is about to be overwritten. Without --overwrite it is refused, and for that reason.
    if is_rival and overwrite and _change(stored[0], wanted | {"input_checksum": rival}):
        is_rival = False
    return None if machine.any(not is_rival) else str(rival)


def take_over(
    machine: Machine,
    out: Path,
    checkpoints: Checkpoints,
    job: Mapping[str, Any],
    nodes: Ints | None,
    kept: Kept | None,
    options: Options,
    overwrite: bool,
) -> dict[str, Any] | None:
    """The manifest, if the result is whole already. Another job's work is refused, unless it may be overwritten."""
    saved = checkpoints.jobs()
    changes = [_change(other, job) for other in saved]
    foreign = [f"its checkpoints were made {change}" for change in changes if change]
    manifest, fault = _matching_manifest(out, {**job} | {name: getattr(options, name) for name in OF_RESULT})
    numbering = None if nodes is None else checksum(machine, nodes)
    if manifest and manifest["checksums"].get(NODES) != numbering:
        manifest = {}
        fault = "its result was made with other node numbers"
    if (
        (kept or KEPT in manifest)
        and not machine.any(not manifest)
        and not _keeps_the_same(machine, out, manifest, kept)
    ):
        manifest = {}
        fault = "its result was made with other columns in --keep"
    # A job with checkpoints beside another's result was started with --overwrite.
    causes = [fault] if fault and not saved else foreign
    if causes and not overwrite:
        raise InputError(f"{out}: cannot be resumed, since {causes[0]}. Choose another folder, or use --overwrite")
    whole = not machine.any(not manifest) and is_intact(machine, out, manifest)
    if foreign or whole:
        checkpoints.clear()
    return manifest if whole else None


def _keeps_the_same(machine: Machine, out: Path, manifest: Mapping[str, Any], kept: Kept | None) -> bool:
    """Two rounds, or none."""
    if kept is None or KEPT not in manifest:
        return False
    stored = StoredColumns.shared(machine, out, manifest)
    share = own_range(machine, kept.n)
    return not machine.any(stored.schema != kept.schema or not are_equal(kept.batches(*share), stored.batches(*share)))


def _matching_manifest(out: Path, job: Mapping[str, Any]) -> tuple[dict[str, Any], str | None]:
    """The manifest if there is one of this job, or else what is wrong with the one there."""
    if not (out / MANIFEST).exists():
        return {}, None
    try:
        with manifest_of(out) as manifest:
            change = _change(manifest, job)
            if change:
                return {}, f"its result was made {change}"
            return manifest | {"checksums": dict(manifest["checksums"])}, None
    except InputError as error:
        return {}, f"its result does not open ({error})"


def _change(old: Mapping[str, Any], new: Mapping[str, Any]) -> str | None:
    """The first difference between two jobs, as the end of the sentence "it was made ..."; or None."""
    old = asdict(Options()) | dict(old)  # an option that the old job did not know had its default
    changed = [name for name in new if old.get(name) != new[name]]
    if not changed:
        return None
    name = changed[0]
    if name in _OF_INPUT:
        return "from other points"
    if isinstance(new[name], bool):
        return f"without {flag(name)}" if new[name] else f"with {flag(name)}"
    return f"with {flag(name)} {old.get(name)}, not {new[name]}"
