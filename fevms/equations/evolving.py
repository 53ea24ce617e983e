"""Makes the Evolution of an equation's forms."""

from collections.abc import Callable, Iterable
from itertools import chain
from typing import Any

from fevms.errors import FevmsWarning, InputError, warn
from fevms.time.evolution import Evolution

_REVIEWS = 20  # in a run, of whether the fine space still suits the state


def evolve(forms: Any, *, update: Callable[[float], object] | None = None, **settings: Any) -> Evolution:
    """Return the Evolution of some `Forms`, with the arguments of `Forms.evolve`.

    It names the value that is to blame for a failure, and warns if the state outgrows the fine space.
    """
    if settings.pop("time", forms.time) is not forms.time:
        raise InputError("an equation has its own Constant for the time, which is forms.time", key="time")
    if settings.get("mass") is None:
        settings["mass"] = forms.mass
    settings["events"] = [*settings.get("events", ()), *forms.in_time]
    settings["explicit"] = sum(filter(None, (forms.explicit, settings.get("explicit")))) or None
    settings["_drive"] = forms.terms.drive
    if settings.get("method") == "local":
        settings |= {"method": "direct", "scheme": _localized(forms, settings)}
    elif "layers" in settings:
        raise InputError('this has no meaning unless method is "local"', key="layers")

    def set_data(time: float) -> None:
        if update is not None:
            update(time)
        forms.update(time)

    if update is not None or forms.in_time:
        settings["update"] = set_data
    run = Evolution(forms.implicit, forms.u, forms.P, time=forms.time, **settings)
    start, reviews = run.time, 0
    is_fine, is_changing = (
        not (settings.get("galerkin") or run._is_localized),
        forms.moving or not forms.linear,
    )
    findings = _Findings()

    def review(run: Evolution) -> None:
        nonlocal reviews
        if is_fine and (due := int(_REVIEWS * (run.time - start) / (run.end - start) + 1e-9)) > reviews:
            reviews = due
            findings.report(chain(forms._findings() if is_changing else (), forms._doubts()), run.finished)

    run._watch(review, around_step=forms.explained, names=list(forms.fields))
    return run


class _Findings:
    """Warns of each topic of a run when it first comes up, and at the end if it has been worse since."""

    def __init__(self) -> None:
        self._first: dict[str, FevmsWarning] = {}
        self._worst: dict[str, FevmsWarning] = {}

    def report(self, findings: Iterable[FevmsWarning], is_last: bool) -> None:
        for found in findings:
            if (topic := found.topic or str(found)) not in self._first:
                self._first[topic] = found
                _issue(found)
            if found.severity > self._worst.setdefault(topic, found).severity:
                self._worst[topic] = found
        for topic, worst in self._worst.items() if is_last else ():
            if str(worst) != str(self._first[topic]):
                _issue(worst)


def _issue(found: FevmsWarning) -> None:
    warn(type(found), str(found), topic=found.topic, severity=found.severity)


def _localized(forms: Any, settings: dict[str, Any]) -> Callable:
    """Return what makes the stepper of a localized closure, and take its own arguments from the settings."""
    from fevms.lod.closure import Closure  # Other methods need not wait for its imports.

    if not forms.linear or settings.get("galerkin") or settings.get("scheme", "implicit") != "implicit":
        raise InputError(
            'the method "local" takes implicit steps of a linear equation, and has no Galerkin run'
        )
    if settings.get("tolerance") is not None:
        raise InputError(
            'with method = "local", a time step is one pass on the coarse space', key="tolerance"
        )
    layers = {} if (count := settings.pop("layers", None)) is None else {"layers": count}
    closure = Closure(forms.a, forms.P, **layers, petsc_options=settings.get("petsc_options"))
    span = settings.get("start", 0.0), settings["end"]
    return lambda problem: closure._stepper(problem.u, forms.L, problem.mass, problem.time, problem.at, *span)
