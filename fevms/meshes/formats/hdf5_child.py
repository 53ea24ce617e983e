"""A script that copies HDF5 datasets to its output, in NumPy's format.

It runs in a process of its own because the HDF5 library can loop forever, allocating as it goes, or
crash on a damaged file. Its input is a JSON list of [file, dataset, number of values].
"""

import contextlib
import io
import json
import resource
import sys

import h5py
import numpy as np
import psutil


def main() -> None:
    requests = json.load(sys.stdin)
    allowed = psutil.Process().memory_info().vms + 2**28 + 32 * sum(size for _, _, size in requests)
    # Some systems have no such limit, and some a lower one already.
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_AS, (allowed, allowed))
    for file, key, size in requests:
        with h5py.File(file, "r", locking=False) as store:
            dataset = store[key]
            if dataset.dtype.kind not in "iuf" or dataset.size != size:
                return
            record = io.BytesIO()
            np.save(record, np.asarray(dataset))
        sys.stdout.buffer.write(record.getbuffer())
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    main()
