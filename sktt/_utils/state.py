"""A model's parts as plain data, so that nothing stored depends on where a class is defined.

A part becomes a dict of its attributes, with its kind under `KIND`. Kinds and attribute names
belong to the stored format; modules and class names do not.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

KIND = "sktt.kind"
_Class = TypeVar("_Class", bound=type)
_classes: dict[str, type] = {}
_kinds: dict[type, str] = {}


def public(cls: _Class) -> _Class:
    """Have pickles name the class as users import it."""
    cls.__module__ = "sktt"
    return cls


def stored(kind: str) -> Callable[[_Class], _Class]:
    """Register a part. Its attributes with a leading underscore are caches, and are left out."""

    def register(cls: _Class) -> _Class:
        _classes[kind], _kinds[cls] = cls, kind
        return cls

    return register


def plain_part(kind: str, /, **attributes: Any) -> dict[str, Any]:
    """A part as `to_plain` gives it, for migrations."""
    return {KIND: kind, **attributes}


def to_plain(value: Any) -> Any:
    """Whatever is neither a part nor a container, such as a user's scorer, stays as it is."""
    if type(value) in _kinds:
        fields = {name: each for name, each in vars(value).items() if not name.startswith("_")}
        return {KIND: _kinds[type(value)], **to_plain(fields)}
    if type(value) is dict:
        return {key: to_plain(each) for key, each in value.items()}
    return type(value)(map(to_plain, value)) if type(value) in (list, tuple) else value


def from_plain(value: Any) -> Any:
    if isinstance(value, np.ndarray) and not value.flags.aligned:
        # Pickle's out-of-band buffers, as Dask sends them, may begin at any byte.
        return value.copy()
    if type(value) is not dict:
        return type(value)(map(from_plain, value)) if type(value) in (list, tuple) else value
    fields = {key: from_plain(each) for key, each in value.items()}
    if KIND not in fields:
        return fields
    part: Any = object.__new__(_classes[fields.pop(KIND)])
    vars(part).update(fields)
    return part
