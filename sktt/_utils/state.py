"""Convert a model's parts to plain data and back, so that nothing stored depends on the code.

A *part* is an instance of a private class that a fitted estimator holds. As plain data it is a dict
of its attributes, with the part's *kind* under the key `KIND`. Kinds and keys belong to the stored
format, and change only with a new version of it and a migration in `_persistence`. Modules, classes
and attributes may be renamed freely, since the `stored` decorator of each class ties it to its kind
and to its keys. Public classes are stored by name, and `public` keeps their module out of that.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

#: The key that marks a dict as a part, and holds its kind.
KIND = "sktt.kind"

_Class = TypeVar("_Class", bound=type)


@dataclass(frozen=True)
class _StoredClass:
    """How the instances of one class are stored."""

    cls: type
    kind: str
    #: The stored key of each attribute that has another name in the code.
    key_of_attribute: Mapping[str, str]
    #: The inverse of `key_of_attribute`.
    attribute_of_key: Mapping[str, str]


_by_class: dict[type, _StoredClass] = {}
_by_kind: dict[str, _StoredClass] = {}


def public(cls: _Class) -> _Class:
    """Make pickles name a class as ``sktt.Name``, and not by the private module that defines it."""
    cls.__module__ = "sktt"
    return cls


def stored(kind: str, keys: Mapping[str, str] | None = None) -> Callable[[_Class], _Class]:
    """Return a decorator that registers a class as a part of the stored format.

    All attributes of an instance are stored, except those with a leading underscore. These are
    caches, and the class must be able to do without them after loading.

    Parameters
    ----------
    kind : str
        The name of the class in files and pickles.
    keys : dict, default=None
        For each attribute that has been renamed since a release stored it, its key in files and
        pickles. Any other attribute is stored under its own name.
    """
    key_of_attribute = dict(keys or {})
    attribute_of_key = {key: attribute for attribute, key in key_of_attribute.items()}

    def register(cls: _Class) -> _Class:
        entry = _StoredClass(cls, kind, key_of_attribute, attribute_of_key)
        _by_class[cls] = entry
        _by_kind[kind] = entry
        return cls

    return register


def plain_part(kind: str, /, **fields: Any) -> dict[str, Any]:
    """Return the plain data of a part with these stored keys and values, as migrations need it."""
    return {KIND: kind, **fields}


def to_plain(value: Any) -> Any:
    """Return `value` with each part in it replaced by a dict, at any depth.

    Whatever is neither a part nor a dict, list or tuple, such as a user's scorer, stays as it is.
    """
    if type(value) in _by_class:
        return _part_to_plain(value)
    if type(value) is dict:
        return {key: to_plain(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(to_plain(item) for item in value)
    return value


def from_plain(value: Any) -> Any:
    """Return `value` with its parts built again, which undoes `to_plain`.

    An array that is not aligned in memory is copied, because the kernels cannot read it. Pickle's
    out-of-band buffers, as Dask sends them, may begin at any byte.
    """
    if isinstance(value, np.ndarray) and not value.flags.aligned:
        return value.copy()
    if type(value) in (list, tuple):
        return type(value)(from_plain(item) for item in value)
    if type(value) is not dict:
        return value
    fields = {key: from_plain(item) for key, item in value.items()}
    if KIND not in fields:
        return fields
    kind = fields.pop(KIND)
    return _part_from_fields(kind, fields)


def _part_to_plain(part: Any) -> dict[str, Any]:
    entry = _by_class[type(part)]
    fields = {KIND: entry.kind}
    for attribute, value in vars(part).items():
        if not attribute.startswith("_"):
            key = entry.key_of_attribute.get(attribute, attribute)
            fields[key] = to_plain(value)
    return fields


def _part_from_fields(kind: str, fields: dict[str, Any]) -> Any:
    """Build a part without calling its constructor, just as pickle would."""
    entry = _by_kind[kind]
    part: Any = object.__new__(entry.cls)
    for key, value in fields.items():
        attribute = entry.attribute_of_key.get(key, key)
        vars(part)[attribute] = value
    return part
