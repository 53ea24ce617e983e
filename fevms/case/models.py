"""The [model.NAME] tables: subgrid models to run on the coarse space."""

import dataclasses
import re
from typing import Any

from fevms.case.entries import Entry, canonical
from fevms.case.spelling import listed, suggest
from fevms.errors import InputError

_MOST_MODELS = 50
_NAME = re.compile(r"\w[\w.+-]{0,49}")  # It becomes the name of a folder.


def read_models(section: Entry) -> dict[str, Any]:
    """Return the models by name."""
    tables = section.pairs()
    if len(tables) > _MOST_MODELS:
        raise section.error(f"there are more than {_MOST_MODELS} models. Give fewer.")
    for index, (name, entry) in enumerate(tables):
        if not isinstance(entry.value, dict):
            raise entry.mismatch("a table for each model, as in [model.smagorinsky] with constant = 0.1")
        if not _NAME.fullmatch(name):
            raise entry.error("a model's name has up to 50 letters, digits and the signs _ . + -. Rename it.")
        if name.casefold() in (other.casefold() for other, _ in tables[:index]):
            raise entry.error("another model has this name in another letter case. Rename one of them.")
    return {name: _read_model(name, entry) for name, entry in tables}


def _read_model(name: str, section: Entry) -> Any:
    from fevms.models.base import model_types  # Most cases have no models.

    stated = next(
        (section.child("type", e.value) for key, e in section.pairs() if canonical(key) == "type"), None
    )
    word = canonical(name if stated is None else stated.text("the name of a model, in quotes"))
    types = model_types(search=word not in model_types())
    if stated is None and word not in types:
        raise section.error(f"there is no model of this name. {suggest(name, types)} Or give its type.")
    kind: Any = types[word if stated is None else stated.choice(types)]
    parameters = [each.name for each in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    for key, entry in section.pairs():
        if canonical(key) not in ("type", *parameters):
            takes = f"It takes {listed(parameters, '')}." if parameters else "It takes none."
            raise entry.error(f"the model {kind.name} has no such parameter. {takes}")
    table = section.table(["type", *parameters])
    values = {key: entry.number() for key, entry in table.items() if key != "type"}
    try:
        return kind(**values)
    except InputError as error:
        raise (table.get(error.key or "") or section).error(error.message) from None
