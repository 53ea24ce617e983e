"""Copies HDF5 datasets to the output, in NumPy's format. The input lists [file, dataset, size] in JSON."""

import io
import json
import sys

import h5py
import numpy as np

from .memory import allow


def main() -> None:
    requests = json.load(sys.stdin)
    allow(2**28 + 32 * sum(size for _, _, size in requests))
    for file, key, size in requests:
        with h5py.File(file, "r", locking=False) as store:
            dataset = store[key]
            if dataset.dtype.kind not in "iuf" or dataset.size != size:
                return
            record = io.BytesIO()
            np.save(record, np.asarray(dataset))
        sys.stdout.buffer.write(record.getbuffer())
        sys.stdout.buffer.flush()
