"""Plain data as JSON and a list of arrays. Only the types named here are ever built from a file."""

from __future__ import annotations

import datetime as dt
import inspect
import sys
from collections.abc import Callable, Mapping
from decimal import Decimal
from fractions import Fraction
from importlib import import_module
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn import model_selection

from sktt._input.column import zone_of
from sktt._input.quantity import in_zone

ARRAY_KINDS = "biufcmMSU"
_GENERATORS = "MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64"
_SPLITTERS = {
    name: getattr(model_selection, name)
    for name in dir(model_selection)
    if name.endswith(("Fold", "Split", "Out")) and not name.startswith(("_", "Base"))
}


def _restored(random: Any, state: dict[str, Any]) -> Any:
    if state["bit_generator"] not in _GENERATORS:
        raise ValueError("it names an unknown random generator")
    bits = getattr(np.random, state["bit_generator"])()
    if random is np.random.Generator:
        bits.state = state
        return random(bits)
    legacy = random(bits)
    legacy.set_state(state)
    return legacy


def _splitter_arguments(splitter: Any) -> dict[str, Any]:
    held = getattr(splitter, "cvargs", {}) | vars(splitter)
    return {name: held[name] for name in inspect.signature(type(splitter)).parameters}


def _pandas(name: str) -> Any:
    try:
        return getattr(import_module("pandas"), name)
    except ImportError as error:
        raise ImportError(f"This model has pandas.{name} labels: pip install pandas") from error


# By the name of a type: how to take a value apart, and how to put it together.
_TYPES: dict[str, tuple[Callable[[Any], Any], Callable[..., Any]]] = {
    "tuple": (list, lambda *items: items),
    "set": (list, lambda *items: set(items)),
    "frozenset": (list, lambda *items: frozenset(items)),
    "range": (lambda v: [v.start, v.stop, v.step], range),
    "bytes": (lambda v: [v.hex()], bytes.fromhex),
    "Decimal": (lambda v: [str(v)], Decimal),
    "Fraction": (lambda v: [v.numerator, v.denominator], Fraction),
    "date": (lambda v: [v.isoformat()], dt.date.fromisoformat),
    "time": (lambda v: [v.isoformat()], dt.time.fromisoformat),
    "timedelta": (lambda v: [v.days, v.seconds, v.microseconds], dt.timedelta),
    "datetime": (
        lambda v: [v.isoformat(), zone_of(v)],
        lambda text, zone: in_zone(dt.datetime.fromisoformat(text), zone),
    ),
    "Timestamp": (
        lambda v: [v.isoformat(), zone_of(v)],
        lambda text, zone: in_zone(_pandas("Timestamp")(text), zone),
    ),
    "Timedelta": (lambda v: [v.to_timedelta64()], lambda v: _pandas("Timedelta")(v)),
    "Interval": (lambda v: [v.left, v.right, v.closed], lambda *v: _pandas("Interval")(*v)),
    "Period": (lambda v: [str(v), v.freqstr], lambda *v: _pandas("Period")(*v)),
    "Generator": (lambda v: [v.bit_generator.state], lambda v: _restored(np.random.Generator, v)),
    "RandomState": (
        lambda v: [v.get_state(legacy=False)],
        lambda v: _restored(np.random.RandomState, v),
    ),
    "MaskedArray": (lambda v: [v.data, np.ma.getmaskarray(v)], np.ma.masked_array),
    **{
        name: (lambda v: [_splitter_arguments(v)], lambda v, cls=cls: cls(**v))
        for name, cls in _SPLITTERS.items()
    },
}
_LIBRARIES = {*sys.stdlib_module_names, "numpy", "pandas", "sklearn"}


def encode(value: Any, arrays: list[NDArray[Any]]) -> Any:
    """Append the arrays within `value` to `arrays`, and return the rest for `json.dumps`."""
    cls = type(value)
    if value is None or cls in (bool, int, float, str):
        return value
    if cls is list:
        return [encode(each, arrays) for each in value]
    if isinstance(value, Mapping):
        return {"dict": encode([list(item) for item in value.items()], arrays)}
    if cls.__name__ in _TYPES and cls.__module__.split(".")[0] in _LIBRARIES:
        return {cls.__name__: encode(_TYPES[cls.__name__][0](value), arrays)}
    if isinstance(value, np.ndarray) and value.dtype.kind in "OT":
        return {"objects": encode([list(value.shape), list(value.flat)], arrays)}
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in ARRAY_KINDS:
        arrays.append(np.asarray(value))
        return {"array" if isinstance(value, np.ndarray) else "scalar": [len(arrays) - 1]}
    raise TypeError(f"{value!r}, of type {cls.__name__}")


def decode(value: Any, array: Callable[[int], NDArray[Any]]) -> Any:
    if isinstance(value, list):
        return [decode(each, array) for each in value]
    if not isinstance(value, dict):
        return value
    ((name, parts),) = value.items()
    parts = decode(parts, array)
    if name == "dict":
        return dict(parts)
    if name == "objects":
        return np.fromiter(parts[1], object, len(parts[1])).reshape(parts[0])
    if name in ("array", "scalar"):
        return array(*parts) if name == "array" else array(*parts)[()]
    return _TYPES[name][1](*parts)
