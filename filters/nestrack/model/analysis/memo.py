"""Keep what was found out about a model, for as long as the model lives."""

import functools
from collections.abc import Callable
from typing import TypeVar
from weakref import WeakKeyDictionary

from nestrack.model.language.model import Model

Found = TypeVar("Found")


def once_per_model(find: Callable[[Model], Found]) -> Callable[[Model], Found]:
    """Callers share the result, so none may change it. Nor may it refer to the model."""
    known: WeakKeyDictionary[Model, Found] = WeakKeyDictionary()

    @functools.wraps(find)
    def remembered(model: Model) -> Found:
        if model not in known:
            known[model] = find(model)
        return known[model]

    return remembered
