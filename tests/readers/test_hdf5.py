"""HDF5 files that point to others are read whole, or refused."""

import os
import resource
from pathlib import Path

import h5py
import numpy as np
import pytest
from h5py import h5s

import mpimst
from mpimst.base.errors import InputError
from mpimst.host.world import world
from mpimst.readers import hdf5, hdf5_storage
from tests.readers.files import read
from tests.support import exact_weights, once, rejoin, write_shard

pytestmark = pytest.mark.mpi

ROWS, ALL, ENDLESS = np.random.default_rng(0).normal(size=(12, 4)), np.s_[:], h5s.UNLIMITED


def virtual(home, *mappings, name="all.h5", shape=ROWS.shape, dtype="f8", absolute=False):
    """Each mapping is the place to fill, a file, what to write there if anything, and perhaps the part to take."""
    layout = h5py.VirtualLayout(shape, dtype)
    for place, file, rows, *part in mappings:
        if isinstance(rows, np.ndarray):
            write_shard(home / file, rows)
        source = h5py.VirtualSource(str(home / file) if absolute else file, "points", getattr(rows, "shape", rows))
        layout[place] = source[part[0]] if part else source
    with h5py.File(home / name, "a") as file:
        file.create_virtual_dataset("points", layout)


def halves(home, **how):
    virtual(home, (np.s_[:5], "parts/a.h5", ROWS[:5]), (np.s_[5:], "parts/b.h5", ROWS[5:]), **how)


def by_hand(home, *mappings):
    """Each is a file, a dataset, and the start, count, stride and block of rows to fill and perhaps to take."""
    plan = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    for file, name, *slabs in mappings:
        spaces = [h5s.create_simple((size, 4), (ENDLESS, 4)) for size in (0, 3)]
        for space, (start, count, stride, block) in zip(spaces, slabs, strict=False):
            space.select_hyperslab((start, 0), (count, 1), (stride, 1), (block, 4))
        plan.set_virtual(spaces[0], file.encode(), name.encode(), spaces[1])
    with h5py.File(home / "all.h5", "a") as file:
        h5py.h5d.create(file.id, b"points", h5py.h5t.NATIVE_DOUBLE, h5s.create_simple((0, 4), (ENDLESS, 4)), plan)


def pattern(home, numbers=range(4)):
    for number in numbers:
        write_shard(home / f"5%-{number}.h5", ROWS[3 * number :][:3])
    by_hand(home, ("5%%-%b.h5", "points", (0, ENDLESS, 3, 3)))


def pattern_of_datasets(home, numbers=range(4)):
    with h5py.File(home / "all.h5", "w") as file:
        file.update({f"part{number}": ROWS[3 * number :][:3] for number in numbers})
    by_hand(home, (".", "part%b", (0, ENDLESS, 3, 3)))


def growing(home, odd=ROWS[1::2]):
    write_shard(home / "0.h5", ROWS[::2])
    write_shard(home / "1.h5", odd)
    by_hand(home, *[(f"{k}.h5", "points", (k, ENDLESS, 2, 1), (0, 1, 1, ENDLESS)) for k in (0, 1)])


def nested(home):
    halves(home / "inner")
    virtual(home, (np.s_[::2], "inner/all.h5", (12, 4), np.s_[::2]), (np.s_[1::2], "odd.h5", ROWS[1::2]))


def preallocated(home, first=0):
    with h5py.File(home / "a.h5", "w") as file:
        file.create_dataset("points", (40, 4), "f8", chunks=(4, 2), compression="gzip")[:12] = ROWS
    virtual(home, (ALL, "a.h5", (40, 4), np.s_[first : first + 12]))


def moved(home):
    halves(home / "old", absolute=True)
    for name in ("all.h5", "parts"):
        (home / "old" / name).rename(home / name)


def through_a_symbolic_link(home):
    halves(home / "real")
    (home / "all.h5").symlink_to(home / "real/all.h5")


def raw(home):
    data = ROWS.astype(">f8").tobytes()
    (home / "a.raw").write_bytes(b"head" + data[:101])
    (home / "b.raw").write_bytes(data[101:])
    with h5py.File(home / "all.h5", "w") as file:
        files = [("a.raw", 4, 101), ("b.raw", 0, h5py.h5f.UNLIMITED)]
        file.create_dataset("points", ROWS.shape, ">f8", external=files)


def raw_source(home):
    raw(home)
    (home / "all.h5").rename(home / "raw.h5")
    virtual(home, (ALL, "raw.h5", (12, 4)))


def linked(home, name="vectors"):
    halves(home / "real")
    with h5py.File(home / "all.h5", "w") as file:
        file[name], file["zalias"] = h5py.ExternalLink("real/all.h5", "points"), h5py.SoftLink(f"/{name}")
        file["ring"] = h5py.SoftLink("/")


def then(write, change):
    return lambda home: (write(home), change(home))


def unwritten(path, **how):
    with h5py.File(path, "w") as file:
        file.create_dataset("points", (7, 4), "f8", **how)


def beside_a_broken_link(home, name):
    with h5py.File(home / "all.h5", "w") as file:
        file["other"], file[name] = ROWS, h5py.ExternalLink("gone.h5", "points")


def namesakes(home):
    virtual(home, (np.s_[:6], "x/a.h5", (6, 4)), (np.s_[6:], "y/a.h5", (6, 4)), absolute=True)
    write_shard(home / "a.h5", ROWS[:6])


SOME, REST = [0, 1, 5, 7, 8, 9], [2, 3, 4, 6, 10, 11]
WHOLE = {
    **{write.__name__: write for write in (halves, pattern, pattern_of_datasets, growing, nested, preallocated)},
    **{write.__name__: write for write in (moved, through_a_symbolic_link, raw, raw_source, linked)},
    "columns": lambda home: virtual(home, *[(np.s_[:, k], f"{k}.h5", ROWS[:, k]) for k in range(4)]),
    "strided": lambda home: virtual(home, (ALL, "a.h5", ROWS.repeat(3, 0).repeat(2, 1), np.s_[1::3, ::2])),
    "listed": lambda home: virtual(home, (SOME, "a.h5", ROWS, SOME), (REST, "b.h5", ROWS[REST])),
    "flat": lambda home: virtual(home, (ALL, "a.h5", ROWS.ravel())),
    "images": lambda home: virtual(home, (ALL, "a.h5", ROWS.reshape(12, 2, 2))),
    "one layer": lambda home: virtual(home, (ALL, "a.h5", np.stack([-ROWS, ROWS]), 1)),
}
BROKEN = {
    "parts/b.h5 is missing": then(halves, lambda home: (home / "parts/b.h5").unlink()),
    "b.h5 has no dataset 'points'": then(halves, lambda home: write_shard(home / "parts/b.h5", ROWS[5:], "other")),
    "b.h5 does not open": then(halves, lambda home: (home / "parts/b.h5").write_text("text")),
    r"b.h5 has shape \(6, 4\)": then(halves, lambda home: write_shard(home / "parts/b.h5", ROWS[6:])),
    r"a.h5 has shape \(11, 4\)": then(preallocated, lambda home: write_shard(home / "a.h5", ROWS[1:])),
    "b.h5 .* never written": then(halves, lambda home: unwritten(home / "parts/b.h5")),
    "b.h5 .* only 0 of its 7 chunks": then(halves, lambda home: unwritten(home / "parts/b.h5", chunks=(1, 4))),
    "a.h5 .* only 6 of its 20 chunks": lambda home: preallocated(home, 1),
    "no source fills 28 of its 48": lambda home: virtual(home, (np.s_[:5], "a.h5", ROWS[:5])),
    r"no source fills its value at \[11, 0\]": lambda home: virtual(
        home, (np.s_[:6], "a.h5", ROWS[:6]), (np.s_[5:11], "b.h5", ROWS[5:11])
    ),
    "no source fills 4 of its 44": lambda home: growing(home, ROWS[1:9:2]),
    "inner/all.h5 is virtual, .*a.h5 is missing": then(nested, lambda home: (home / "inner/parts/a.h5").unlink()),
    "5%-1.h5 is missing": lambda home: pattern(home, (0, 2, 3)),
    "part2 is missing": lambda home: pattern_of_datasets(home, (0, 1, 3)),
    "lead back to it": lambda home: virtual(home, (ALL, "all.h5", (12, 4))),
    "do not fit int8": lambda home: virtual(home, (ALL, "a.h5", ROWS), dtype="i1"),
    "y/a.h5 is missing, and": namesakes,
    "may be .* or ": then(through_a_symbolic_link, lambda home: write_shard(home / "parts/a.h5", -ROWS[:5])),
    "b.raw is too short": then(raw, lambda home: os.truncate(home / "b.raw", 282)),
    "raw.h5 .* a.raw is missing": then(raw_source, lambda home: (home / "a.raw").unlink()),
    "link to 'points' in gone.h5": lambda home: beside_a_broken_link(home, "points"),
    "--dataset: other, vectors": lambda home: beside_a_broken_link(home, "vectors"),
}


def written(write, folder):
    once(lambda: write(folder) and None)


@pytest.mark.parametrize("kind", WHOLE)
def test_what_is_whole_is_read(machine, folder, monkeypatch, kind):
    monkeypatch.setattr(hdf5, "MIB", 5 * 32)
    monkeypatch.setattr(hdf5_storage, "MIB", 2 * 32)
    written(WHOLE[kind], folder)
    assert np.array_equal(read(machine, folder, {}, "all.h5"), ROWS)


@pytest.mark.parametrize("message", BROKEN)
def test_what_is_not_is_refused(machine, folder, message):
    written(BROKEN[message], folder)
    with pytest.raises(InputError, match=f"all.h5: .*{message}"):
        read(machine, folder, {}, "all.h5")


def test_more_sources_than_files_may_be_open(machine, folder):
    rows, limits = np.arange(120.0).reshape(60, 2), resource.getrlimit(resource.RLIMIT_NOFILE)
    mappings = [(np.s_[k : k + 1], f"{k}.h5", rows[k : k + 1]) for k in range(60)]
    written(lambda home: virtual(home, *mappings, shape=rows.shape), folder)
    resource.setrlimit(resource.RLIMIT_NOFILE, (len(list(Path("/dev/fd").iterdir())) + 10, limits[1]))
    try:
        assert np.array_equal(read(machine, folder, {}, "all.h5"), rows)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def test_solve_follows_a_link_and_refuses_a_source_that_has_gone(folder):
    written(linked, folder)
    result = mpimst.solve(folder / "all.h5", comm=world(), stop_after="tree")
    assert rejoin(result.weights).sum() == pytest.approx(exact_weights(ROWS).sum())
    written(lambda home: (home / "real/parts/b.h5").unlink(), folder)
    with pytest.raises(InputError, match=r"all\.h5: .*b\.h5 is missing"):
        mpimst.solve(folder / "all.h5", comm=world())
