"""Several equations on one mesh, solved as one."""

from __future__ import annotations

import keyword
from typing import Any, Self

from fevms import backend
from fevms.equations.base import Equation
from fevms.equations.terms import Terms
from fevms.errors import InputError
from fevms.meshes import Domain

_RESERVED = "x", "t", "u", "scales"


class Coupled(Equation):
    """Equations whose fields are solved for together, such as a flow and the heat that it carries.

    A function that gives a coefficient, or the value of a condition, may name any field among its
    arguments, as in `lambda T: [0, 9.81 * T]`. There `u` is the field of the leading equation or, if there
    is none, each equation's own. A transported field moves with the flow unless it has a `velocity`.

    Each field keeps its own conditions and their defaults. `coarse_space` makes the space of all fields.

    Args:
        leading: An equation whose fields keep their names and come first, such as a `Flow`.
        named: Equations of one field each, which takes the name of the argument.
    """

    def __init__(self, leading: Equation | None = None, /, **named: Equation) -> None:
        members = [*([] if leading is None else [leading]), *named.values()]
        if not members or not all(isinstance(m, Equation) and not isinstance(m, Coupled) for m in members):
            raise InputError("Coupled takes equations, as in Coupled(flow, T=Transport(...))")
        if not all(backend.same_mesh(member.domain.mesh, members[0].domain.mesh) for member in members):
            raise InputError("coupled equations must be on one coarse mesh")
        taken = {*_RESERVED, *(field.name for field in (() if leading is None else leading.fields))}
        for name, member in named.items():
            if name in taken or not name.isidentifier() or keyword.iskeyword(name):
                raise InputError(f"a field cannot be called {name!r}. Give it another name.")
            if len(member.fields) > 1:
                raise InputError(
                    f"an equation of several fields takes no name. Put it first, without {name}=.", key=name
                )
        self.domain, self._leading, self._others = members[0].domain, leading, named

    def residual(self, u: Any, v: Any, terms: Terms) -> Any:
        """Refuse the call, since each member writes its own residual."""
        raise InputError("the residual of coupled equations is that of their Forms. Use on(scales).F.")

    @property
    def members(self) -> dict[str, Equation]:
        return ({} if self._leading is None else self._leading.members) | self._others

    def on_domain(self, domain: Domain) -> Self:
        leading = None if self._leading is None else self._leading.on_domain(domain)
        return type(self)(leading, **{name: each.on_domain(domain) for name, each in self._others.items()})

    @property
    def _named(self) -> list[str]:
        return list(self._others)
