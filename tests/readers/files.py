"""Points written as other programs write them, and read back as a run would."""

import csv
import gzip
import io
import json
import struct

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from mpimst.arrays.store import filled
from mpimst.base.options import Options
from mpimst.host.world import world
from mpimst.readers.shards import read_rows, survey
from tests.support import rejoin


def read(machine, folder, files, *inputs, **options):
    """Write `files`, as {name: bytes, text, rows or {dataset: rows}}, and read `inputs` or else the folder."""
    return read_and_tell(machine, folder, files, *inputs, **options)[0]


def read_and_tell(machine, folder, files, *inputs, **options):
    world().barrier()
    for name, content in files.items() if machine.rank == 0 else ():
        if isinstance(content, str):
            content = content.encode()
        elif not isinstance(content, bytes):
            content = hdf5(content if isinstance(content, dict) else {"points": content})
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    world().barrier()
    with machine.agreed():
        shards = survey(machine, [folder / name for name in inputs] or [folder], Options(**options))
        rows = filled(read_rows(machine, shards))
    assert len(rows) <= -(-shards.n // machine.ranks)
    return rejoin(rows), world().bcast(shards.about)


def hdf5(datasets, block=b"", attributes=None, **how):
    image = io.BytesIO()
    with h5py.File(image, "w", userblock_size=512 if block else None) as file:
        for name, rows in datasets.items():
            file.create_dataset(name, data=rows, **how).attrs.update(attributes or {})
    return block + image.getvalue()[len(block) :]


def matlab(variables, **how):
    turned = {name: rows.T for name, rows in variables.items()}
    return hdf5(turned, b"MATLAB 7.3 MAT-file, Platform: GLNXA64", {"MATLAB_class": np.bytes_("double")}, **how)


def npy(rows):
    np.save(image := io.BytesIO(), rows)
    return image.getvalue()


def vecs(rows):
    return b"".join(struct.pack("<i", len(row)) + row.tobytes() for row in rows)


def bins(rows):
    return struct.pack("<II", *rows.shape) + rows.tobytes()


def idx(items):
    code = {"u1": 8, "i1": 9, "i2": 11, "i4": 12, "f4": 13, "f8": 14}[items.dtype.str[1:]]
    header = struct.pack(f">xxBB{items.ndim}I", code, items.ndim, *items.shape)
    return header + items.astype(items.dtype.newbyteorder(">")).tobytes()


def parquet(columns, metadata=None, **how):
    pq.write_table(pa.table(columns, metadata=metadata), image := io.BytesIO(), **how)
    return image.getvalue()


def arrow(columns, stream=False, height=None, compression=None):
    table, image = pa.table(columns), io.BytesIO()
    options = pa.ipc.IpcWriteOptions(compression=compression)
    with (pa.ipc.new_stream if stream else pa.ipc.new_file)(image, table.schema, options=options) as writer:
        writer.write_table(table, height)
    return image.getvalue()


def npz(save=np.savez, **arrays):
    save(image := io.BytesIO(), **arrays)
    return image.getvalue()


def safetensors(**tensors):
    """Each is its type's name and its values."""
    header, data = {"__metadata__": {"format": "pt"}}, b""
    for name, (code, values) in tensors.items():
        header[name] = {"dtype": code, "shape": values.shape, "data_offsets": [len(data), len(data) + values.nbytes]}
        data += values.tobytes()
    text = json.dumps(header).encode()
    return struct.pack("<Q", len(text)) + text + data


def json_lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


def libsvm(rows, first=1, before="1 ", end="\n"):
    pairs = (" ".join(f"{at}:{value}" for at, value in enumerate(row, first) if value) for row in rows.tolist())
    return "".join(before + line + end for line in pairs)


def table(rows, **how):
    csv.writer(text := io.StringIO(), **how).writerows(rows)
    return text.getvalue()


def lines(rows, separator=",", before="", end="\n"):
    """`before` may hold a row's number as {0}, or counted from 1 as {1}."""
    return "".join(
        before.format(i, i + 1) + separator.join(map(repr, row)) + end for i, row in enumerate(rows.tolist())
    )


def tsplib(rows, kind="EUC_2D", claimed=None, after="EOF\n"):
    head = f"NAME : some\nCOMMENT : 1,5; 2\nTYPE : TSP\nDIMENSION: {claimed or len(rows)}\nEDGE_WEIGHT_TYPE : {kind}\n"
    return f"{head}NODE_COORD_SECTION \n{lines(rows, ' ', ' {1} ')}{after}"


def zipped(content):
    return gzip.compress(content.encode() if isinstance(content, str) else content, 1)


def h5ad(contents):
    """As anndata lays out arrays, sparse matrices, and frames, which are given as {column: values or {name: array}}."""
    image = io.BytesIO()
    with h5py.File(image, "w") as file:
        file.attrs["encoding-type"] = "anndata"
        for name, content in contents.items():
            if isinstance(content, np.ndarray):
                file[name] = content
            elif isinstance(content, dict):
                file.create_group(name).attrs.update({"encoding-type": "dataframe", "column-order": list(content)})
                for column, values in content.items():
                    if isinstance(values, dict):
                        file[name].create_group(column).update(values)
                    else:
                        file[name][column] = values
            else:
                group = file.create_group(name)
                group.attrs.update({"encoding-type": f"{content.format}_matrix", "shape": content.shape})
                group.update(data=content.data, indices=content.indices, indptr=content.indptr)
    return image.getvalue()
