"""The base class of subgrid models, and the registry by which case files find them."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from numbers import Real
from typing import Any, ClassVar

import ufl

from fevms.errors import InputError
from fevms.models.resolved import Resolved
from fevms.scales.formula import Expr

type Written = ufl.Form | Expr | None
type AnyModel = Model | Callable[[Resolved, Expr], Written]

_TYPES: dict[str, type[Model]] = {}


class Model(ABC):
    """A term that is added to the coarse equation in place of the exact closure term m.

    The same term is judged against m at the true ū = Pu, and added in a coarse run. A model holds only its
    parameters, so one object serves any number of runs. A plain function with the arguments of `term` does
    as well as a subclass.

    Attributes:
        name: Its `type` in case files. Setting it registers the class, which must then be a dataclass whose
            fields are numbers.
        power: If its term is proportional to a power of its attribute `constant`, that power. A comparison
            then gives the constant that fits m best.
    """

    name: ClassVar[str | None] = None
    power: ClassVar[int | None] = None

    def __init_subclass__(cls) -> None:
        if name := vars(cls).get("name"):
            _TYPES[name] = cls

    @abstractmethod
    def term(self, resolved: Resolved, v: Expr) -> Written:
        """Return the term for one field: an integrand or a linear form, or None if that field has none.

        It is called once for each field that is neither a pressure nor a flux. It should raise InputError
        if the model does not fit the equation.

        Args:
            resolved: The `Resolved` field ū, with all that is known about it.
            v: The test function of that field.
        """


class _Function(Model):
    def __init__(self, function: Callable[[Resolved, Expr], Written]) -> None:
        self._function = function

    def term(self, resolved: Resolved, v: Expr) -> Written:
        return self._function(resolved, v)


def as_model(model: AnyModel | str) -> Model:
    """Return the model that a function, or the name of a registered one, stands for."""
    if isinstance(model, str):
        types = model_types(search=model not in _TYPES)
        if model not in types:
            raise InputError(f"there is no model {model!r}. Choose from {', '.join(types)}.")
        return types[model]()
    if isinstance(model, Model):
        return model
    if isinstance(model, type) or not callable(model):
        raise InputError(
            f"{model!r} is no model. Give an instance such as Smagorinsky(), or a function of (resolved, v)."
        )
    return _Function(model)


def name_of(model: AnyModel | str) -> str:
    """Return what messages call a model that was given no name."""
    if isinstance(model, Model):
        return vars(type(model)).get("name") or type(model).__name__
    return model if isinstance(model, str) else getattr(model, "__name__", "model").strip("<>")


def model_types(search: bool = False) -> dict[str, type[Model]]:
    """Return the models that case files can name.

    Args:
        search: Whether first to import the modules that installed packages list as entry points of the
            group "fevms.models".
    """
    if search:
        from importlib.metadata import entry_points  # Most runs need not wait for it.

        for entry in entry_points(group="fevms.models"):
            entry.load()
    return _TYPES


def require_parameter(name: str, value: Any, zero: bool = True) -> None:
    """Refuse a parameter that is no finite number above zero, or at zero if that is allowed."""
    is_number = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not (is_number and (float(value) > 0 or (zero and value == 0))):
        raise InputError(
            f"{value!r} does not fit here. Give a number {'from 0 up' if zero else 'above 0'}.", key=name
        )
