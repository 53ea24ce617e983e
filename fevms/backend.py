"""Every private interface of DOLFINx and UFL that fevms uses, and the versions it is known to work with."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import common, cpp, fem, graph, la, mesh

from fevms.errors import FevmsWarning, warn

TESTED = (0, 11)


def check_version(version: str | None = None) -> None:
    """Refuse an older DOLFINx than the tested one, and warn of a newer one."""
    version = version or dolfinx.__version__
    found, tested = tuple(int(part) for part in version.split(".")[:2]), "{}.{}".format(*TESTED)
    if found < TESTED:
        raise ImportError(f"found DOLFINx {version}, which is older than {tested}")
    if found > TESTED:
        warn(
            FevmsWarning,
            f"fevms is tested with DOLFINx {tested} and uses some of its private interfaces, which DOLFINx "
            f"{version} may have changed. If a call fails, install DOLFINx {tested} or a newer fevms.",
        )


def unwrapped(thing: Any) -> Any:
    """Return the C++ object behind a Python one, for the few calls of DOLFINx that take nothing else."""
    return getattr(thing, "_cpp_object", thing)


def lives_on(thing: Any, domain: mesh.Mesh) -> bool:
    """Return whether a mesh, UFL domain, function space or set of tags has the very cells of `domain`."""
    thing = thing.ufl_cargo() if isinstance(thing, ufl.Mesh) else getattr(thing, "mesh", thing)
    return thing is not None and unwrapped(thing).topology is unwrapped(domain.topology)


def same_mesh(first: mesh.Mesh, second: mesh.Mesh) -> bool:
    """Return whether two objects stand for one mesh, with its geometry."""
    return unwrapped(first) is unwrapped(second)


def mesh_of(domain: ufl.Mesh) -> mesh.Mesh:
    """Return the mesh behind a UFL domain."""
    return mesh.Mesh(domain.ufl_cargo(), domain)


def contains(space: fem.FunctionSpace, part: Any) -> bool:
    """Return whether `part`, such as a Dirichlet condition's space, is `space` or a subspace of it."""
    return bool(unwrapped(space).contains(unwrapped(part)))


def mesh_from_parts(
    comm: MPI.Comm,
    cell_type: mesh.CellType,
    vertex_map: common.IndexMap,
    cell_map: common.IndexMap,
    vertices: npt.NDArray[np.int32],
    original_cell_index: npt.NDArray[np.int64],
    geometry: mesh.Geometry,
    domain: ufl.Mesh,
) -> mesh.Mesh:
    """Return a mesh that keeps the given numbering; `vertices` has a row for each owned or ghost cell."""
    starts = np.arange(len(vertices) + 1, dtype=np.int32) * vertices.shape[1]
    links = unwrapped(graph.adjacencylist(vertices.ravel(), starts))
    topology = cpp.mesh.Topology(cell_type, vertex_map, cell_map, links, original_cell_index)
    return mesh.Mesh(cpp.mesh.Mesh_float64(comm, topology, unwrapped(geometry)), domain)


def with_geometry(like: mesh.Mesh, geometry: mesh.Geometry, domain: ufl.Mesh) -> mesh.Mesh:
    """Return a mesh with the topology of another one, and this geometry."""
    return mesh.Mesh(cpp.mesh.Mesh_float64(like.comm, unwrapped(like.topology), unwrapped(geometry)), domain)


def fixed_partitioner(destinations: graph.AdjacencyList) -> Callable[..., Any]:
    """Return a partitioner for `create_mesh` that sends each cell to its listed ranks, the owner first."""
    return lambda *_: unwrapped(destinations)


def new_function(space: fem.FunctionSpace, name: str = "f") -> fem.Function:
    """Return a zero Function that shares its space's communicators, of which MPI has only thousands."""
    zero = kept(space, "zero", lambda: la.vector(space.dofmap.index_map, space.dofmap.index_map_bs))
    return fem.Function(space, la.Vector(type(unwrapped(zero))(unwrapped(zero))), name=name)


def alias_constant(domain: mesh.Mesh, constant: fem.Constant) -> fem.Constant:
    """Return a Constant on another mesh that shares its value with this one."""
    alias = fem.Constant(domain, constant.value)
    alias._cpp_object = constant._cpp_object
    return alias


def rebuilt(node: Any, operands: list[Any]) -> Any:
    """Return a UFL operator of the same kind with other operands, simplified as UFL would."""
    return node._ufl_expr_reconstruct_(*operands)


def kept[T](owner: Any, name: str, make: Callable[[], T]) -> T:
    """Return what `make` gives, cached on its owner, which is a form or any object with attributes."""
    store = owner._cache if isinstance(owner, ufl.Form) else vars(owner)
    if (key := f"fevms {name}") not in store:
        store[key] = make()
    return store[key]


@dataclass(frozen=True)
class Integral:
    """One compiled integral of a form.

    Attributes:
        index: Its number among the integrals of its type.
        kernel, address: Its C function, and where that is.
        entities: Its cells, or its pairs of a cell and a local facet.
        reflected: Whether it needs to know how its facets are oriented.
    """

    type: fem.IntegralType
    index: int
    kernel: Any
    address: int
    entities: npt.NDArray[np.int32]
    reflected: bool

    @property
    def cells(self) -> npt.NDArray[np.int32]:
        return self.entities if self.entities.ndim == 1 else self.entities[:, 0]


def integrals(form: fem.Form) -> list[Integral]:
    """Return the integrals of a form over cells and over exterior facets."""
    ufcx, found = form.ufcx_form, []
    for kind in (fem.IntegralType.cell, fem.IntegralType.exterior_facet):
        start, stop = (ufcx.form_integral_offsets[kind.value + end] for end in (0, 1))
        for index in range(stop - start):
            kernel = ufcx.form_integrals[start + index].tabulate_tensor_float64
            address, entities = (
                int(form.module.ffi.cast("uintptr_t", kernel)),
                unwrapped(form).domains(kind, index),
            )
            found.append(
                Integral(kind, index, kernel, address, entities, unwrapped(form).needs_facet_permutations)
            )
    return found


def is_oriented(form: fem.Form) -> bool:
    """Return whether a form depends on the orientations of edges and faces."""
    whole = unwrapped(form)
    spaces = [*whole.function_spaces, *(function.function_space for function in whole.coefficients)]
    return whole.needs_facet_permutations or any(space.element.needs_dof_transformations for space in spaces)
