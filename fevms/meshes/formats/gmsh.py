"""Reads Gmsh's formats 2.2 and 4.1, text or binary.

meshio does not serve here: it keeps one number for an entity that is in several physical groups, fails
when only some elements are in groups, and trusts the counts of a damaged file, printing or exiting
instead of raising. DOLFINx's reader needs the Gmsh library and physical groups.
"""

import copy
import re
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

import numpy as np

from fevms.errors import InputError
from fevms.meshes.contents import (
    DIMENSIONS,
    Block,
    Contents,
    Integers,
    Label,
    NodeOrder,
    Reals,
    damaged,
    leading_rows,
    rows_by_value,
)
from fevms.meshes.formats.gmsh_data import read_element_data, values_at
from fevms.meshes.formats.gmsh_stream import Stream, decode_name
from fevms.meshes.node_orders import gmsh_node_order

_NAME = re.compile(rb'\s*([0-3])\s+-?(\d{1,18})\s+"(.*)"\s*')
# A group that Gmsh makes for the share of another group in a partition.
_SHARE = re.compile(r"_part\{[\d,]*\}_physical\{(\d+)\}_dim\{\d\}")


def read_gmsh(path: Path) -> Contents:
    return _Reader(Stream(path.read_bytes())).read()


class _Reader:
    def __init__(self, stream: Stream) -> None:
        self.stream = stream
        self.names: dict[tuple[int, int], str] = {}
        # The physical groups of each geometric entity, by dimension and tag.
        self.entities: dict[tuple[int, int], list[int]] = {}
        self.meshed: set[tuple[int, int]] = set()
        self.nodes: list[tuple[Integers, Reals]] = []
        self.links: list[Integers] = []
        self.data: dict[str, list[tuple[Integers, Reals]]] = defaultdict(list)
        # Rows of an element's tag and its node tags, by element type and physical groups.
        self.elements: dict[tuple[NodeOrder, tuple[int, ...]], list[Integers]] = defaultdict(list)

    def read(self) -> Contents:
        stream = self.stream
        handlers = {
            (0, "$MeshFormat"): stream.read_format,
            (2, "$PhysicalNames"): self._names,
            (2, "$Nodes"): lambda: self.nodes.append(stream.tagged_points(stream.count_line())),
            (2, "$ParametricNodes"): lambda: self.nodes.append(stream.parametric_points(stream.count_line())),
            (2, "$ElementData"): self._element_data,
            (4, "$ElementData"): self._element_data,
            (2, "$Elements"): self._elements_2,
            (4, "$PhysicalNames"): self._names,
            (4, "$Entities"): self._entities,
            (4, "$PartitionedEntities"): self._partitioned_entities,
            (4, "$Nodes"): self._nodes_4,
            (4, "$Elements"): self._elements_4,
            (2, "$Periodic"): self._periodic,
            (4, "$Periodic"): self._periodic,
        }
        sections = set()
        while stream.open_section():
            if stream.version and stream.section == "$MeshFormat":
                raise damaged("it holds two meshes, one after the other")
            sections.add(stream.section.replace("Parametric", ""))
            handlers.get((stream.version, stream.section), stream.text)()
            stream.close_section()
        for needed in ("$MeshFormat", "$Nodes", "$Elements"):
            if needed not in sections:
                raise damaged(f"it has no {needed} section")
        points, blocks = self._blocks()
        declared = [Label(dim, name, number) for (dim, number), name in self.names.items()]
        declared = [label for label in declared if not _SHARE.fullmatch(label.name or "")]
        return Contents(points, blocks, declared, self._notices(), links=self._linked_points())

    def _blocks(self) -> tuple[Reals, list[Block]]:
        tags = np.concatenate([np.empty(0, np.int64), *(tags for tags, _ in self.nodes)])
        points = np.concatenate([np.empty((0, 3)), *(points for _, points in self.nodes)])
        tags, order = np.unique(tags, return_index=True)
        if len(tags) < len(points):
            raise damaged("two nodes have the same number")
        blocks = []
        for (node_order, numbers), parts in self.elements.items():
            own, nodes = np.hsplit(np.concatenate(parts), [1])
            indices = np.searchsorted(tags, nodes)
            if (indices == len(tags)).any() or (tags[indices] != nodes).any():
                raise damaged("an element uses a node that is not listed")
            dim = DIMENSIONS[node_order.shape]
            groups = {label: np.arange(len(nodes)) for label in self._labels(dim, numbers)}
            data = {name: values_at(own[:, 0], records) for name, records in self.data.items()}
            blocks.append(Block(node_order, indices, groups, data))
        return points[order], blocks

    def _linked_points(self) -> list[Integers]:
        tags = np.sort(np.concatenate([np.empty(0, np.int64), *(tags for tags, _ in self.nodes)]))
        known = (link[np.isin(link, tags).all(axis=1)] for link in self.links)
        return [np.searchsorted(tags, link) for link in known if len(link)]

    def _periodic(self) -> None:
        """Read the links from a copy of the stream, since a fault in them matters only if they are used."""
        stream, links = copy.copy(self.stream), []
        text = self.stream.text()
        with suppress(InputError):
            if stream.version == 2:  # It is text in a binary file too, and its matrices are optional.
                stream = Stream(re.sub(rb"Affine.*", b"", text) + b"$End")
            for _ in range(stream.size()):
                stream.integers(3)
                if self.stream.version == 4:
                    stream.reals(stream.size())
                links.append(stream.integers(2 * stream.size(), "size").reshape(-1, 2)[:, ::-1])
            self.links += links

    def _labels(self, dim: int, numbers: tuple[int, ...]) -> list[Label]:
        whole = []
        for number in numbers:
            share = _SHARE.fullmatch(name := self.names.get((dim, number), ""))
            # A cut between partitions names a group of the cells. Only version 4 lets those be told apart.
            whole.append(int(share[1]) if share and (self.stream.version == 4 or "," not in name) else number)
        return [Label(dim, self.names.get((dim, number)), number) for number in whole if number]

    def _element_data(self) -> None:
        if found := read_element_data(self.stream):
            self.data[found[0]].append(found[1:])

    def _notices(self) -> list[str]:
        notices = []
        top = max((dim for dim, _ in self.entities), default=0)
        entities = {entity for entity in self.entities if entity[0] == top}
        # Once there are physical groups, Gmsh leaves out whatever is in none.
        if top and any(self.entities.values()) and (missing := entities - self.meshed):
            kind = ("curves", "surfaces", "volumes")[top - 1]
            notices.append(
                f"no elements were saved for {len(missing)} of its {len(entities)} {kind}. "
                "If they belong to the domain, put them in a physical group."
            )
        return notices

    def _names(self) -> None:
        count = self.stream.count_line()
        lines = [line for line in self.stream.text().splitlines() if line.strip()]
        matches = [match for line in lines if (match := _NAME.fullmatch(line))]
        if not len(matches) == len(lines) == count:
            raise damaged("$PhysicalNames cannot be read")
        for match in matches:
            if name := decode_name(match[3]):
                self.names[int(match[1]), int(match[2])] = name

    def _elements_2(self) -> None:
        stream = self.stream
        remaining = stream.count_line()
        while remaining > 0:
            ahead = stream.peek()
            header = ahead[:3].tolist()
            if len(header) < 3 or not all(0 <= value < 2**53 and value % 1 == 0 for value in header):
                raise damaged("$Elements holds less than it announces")
            # Text has (number, type, tags) before each element, binary (type, count, tags) before a run.
            first, second, tags = map(int, header)
            node_order = gmsh_node_order(first if stream.binary else second)
            width = tags + len(node_order.nodes)
            if stream.binary and second != 1:
                stream.integers(3)
                count, width = second, width + 1
            else:
                width += 4 if stream.binary else 3
                count = len(leading_rows(ahead, width, slice(0 if stream.binary else 1, 3)))
            rows = stream.integers(count * width).reshape(count, width)
            remaining -= count
            own = 3 if stream.binary and second == 1 else 0
            nodes = rows[:, [own, *range(-len(node_order.nodes), 0)]]
            physical = rows[:, -len(node_order.nodes) - tags] if tags else np.zeros(count, np.int64)
            for number, chosen in rows_by_value(np.abs(physical)).items():
                self.elements[node_order, (number,) if number else ()].append(nodes[chosen])
        if remaining:
            raise damaged("$Elements holds more than it announces")

    def _entities(self, partitioned: bool = False) -> None:
        stream = self.stream
        for dim, count in enumerate(stream.integers(4, "size").tolist()):
            for _ in range(count):
                tag = int(stream.integers(1)[0])
                parent_dim = dim
                if partitioned:
                    parent_dim = int(stream.integers(2)[0])
                    stream.integers(stream.size())
                stream.reals(6 if dim else 3)
                # A sign gives an orientation. A cut between partitions repeats its parent's groups.
                numbers = np.abs(stream.integers(stream.size())).tolist()
                self.entities[dim, tag] = [number for number in numbers if number and parent_dim == dim]
                if dim:
                    stream.integers(stream.size())

    def _partitioned_entities(self) -> None:
        self.meshed.update(self.entities)
        self.stream.size()
        self.stream.integers(2 * self.stream.size())
        self._entities(partitioned=True)

    def _nodes_4(self) -> None:
        stream = self.stream
        blocks, remaining, _, _ = stream.integers(4, "size").tolist()
        for _ in range(blocks):
            dim, _, parametric = stream.integers(3).tolist()
            if dim not in range(4) or parametric not in range(2):
                raise damaged("a block of $Nodes has a wrong header")
            count, width = stream.size(), 3 + dim * parametric
            tags = stream.integers(count, "size")
            self.nodes.append((tags, stream.reals(count * width).reshape(count, width)[:, :3]))
            remaining -= count
        if remaining:
            raise damaged("$Nodes does not hold as many nodes as it announces")

    def _elements_4(self) -> None:
        stream = self.stream
        blocks, remaining, _, _ = stream.integers(4, "size").tolist()
        for _ in range(blocks):
            dim, tag, number = stream.integers(3).tolist()
            node_order = gmsh_node_order(number)
            if self.entities and ((dim, tag) not in self.entities or dim != DIMENSIONS[node_order.shape]):
                raise damaged("a block of $Elements does not belong to a listed entity")
            count, width = stream.size(), 1 + len(node_order.nodes)
            rows = stream.integers(count * width, "size").reshape(count, width)
            self.elements[node_order, tuple(self.entities.get((dim, tag), ()))].append(rows)
            self.meshed.add((dim, tag))
            remaining -= count
        if remaining:
            raise damaged("$Elements does not hold as many elements as it announces")
