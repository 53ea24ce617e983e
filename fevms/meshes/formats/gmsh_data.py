"""Reads the $ElementData sections of a Gmsh file."""

import numpy as np

from fevms.errors import InputError
from fevms.meshes.contents import Integers, Reals, as_integers, parse_numbers
from fevms.meshes.formats.gmsh_stream import Stream, decode_name


def read_element_data(stream: Stream) -> tuple[str, Integers, Reals] | None:
    """Return the name, the element tags and the values, or None unless the values are scalars."""
    rest = stream.text().lstrip()
    try:
        headers = []
        for _ in ("strings", "reals", "integers"):
            count, _, rest = rest.partition(b"\n")
            *lines, rest = rest.split(b"\n", int(count))
            headers.append(lines)
        name, (_, components, size) = decode_name(headers[0][0].strip().strip(b'"')), map(int, headers[2][:3])
        if components != 1 or size < 1:
            return None
        if stream.binary:
            layout = [("tag", f"{stream.byte_order}i{8 if len(rest) >= 16 * size else 4}")]
            records = np.frombuffer(rest, [*layout, ("value", f"{stream.byte_order}f8")], size)
            return name, records["tag"].astype(np.int64), records["value"].astype(np.float64)
        tags, values = parse_numbers(rest, stream.section).reshape(size, 2).T
        return name, as_integers(tags, stream.section), values
    except (InputError, ValueError, IndexError):
        return None


def values_at(wanted: Integers, records: list[tuple[Integers, Reals]]) -> Reals:
    """Return the first value that the records give each wanted element, or NaN."""
    tags, first = np.unique(np.concatenate([tags for tags, _ in records]), return_index=True)
    values = np.concatenate([values for _, values in records])[first]
    places = np.searchsorted(tags, wanted).clip(max=len(tags) - 1)
    return np.where(tags[places] == wanted, values[places], np.nan)
