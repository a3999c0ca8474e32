"""Turn plain data into JSON and a list of arrays, and back.

JSON holds None, booleans, numbers, strings and lists as they are. Every other value becomes an
object with a single key, its *tag*, whose value is the list of the encoded *pieces* from which it
can be built again::

    (1, "a")            {"tuple": [1, "a"]}
    {2: None}           {"dict": [[2, null]]}
    Fraction(1, 3)      {"Fraction": [1, 3]}
    np.zeros(5)         {"array": [0]}         and the array itself is number 0 in the list

So many types are needed because a model holds the user's own labels, column names and parameters.
Only the types that this module names are ever built from a file, which is what makes a file safe to
open where a pickle is not. Tags and pieces belong to the stored format, and must not change.
"""

from __future__ import annotations

import datetime as dt
import inspect
import sys
from collections.abc import Callable, Mapping
from decimal import Decimal
from fractions import Fraction
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from sklearn import model_selection

from sktt._input.column import zone_of
from sktt._input.quantity import in_zone

#: The values of ``dtype.kind`` that an archive holds without a pickle: booleans, all numbers,
#: durations, dates, and bytes and strings of fixed width.
ARRAY_DTYPE_KINDS = "biufcmMSU"
# Arrays of Python objects and of NumPy's strings of variable width are encoded item by item.
_OBJECT_DTYPE_KINDS = "OT"
# The types that JSON holds as they are. Their subclasses would lose their type, and do not count.
_JSON_SCALARS = (bool, int, float, str)
# A type is recognised by its name, so that pandas need not be imported. It must come from one of
# these libraries, or a user's own class that is called Interval would come back as that of pandas.
_KNOWN_LIBRARIES = {*sys.stdlib_module_names, "numpy", "pandas", "sklearn"}
# The only attributes of `numpy.random` that a file may name, and thereby have called.
_BIT_GENERATORS = ("MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64")


def encode(value: Any, arrays: list[NDArray[Any]]) -> Any:
    """Return `value` in a form that `json.dumps` takes, and append the arrays in it to `arrays`.

    For a value that cannot be encoded this raises a `TypeError`, whose message only describes that
    value and is meant to go into a sentence of the caller's.
    """
    if value is None or type(value) in _JSON_SCALARS:
        return value
    if type(value) is list:
        return [encode(item, arrays) for item in value]
    tag, pieces = _take_apart(value, arrays)
    return {tag: encode(pieces, arrays)}


def _take_apart(value: Any, arrays: list[NDArray[Any]]) -> tuple[str, list[Any]]:
    """Return the tag of a value that JSON cannot hold, and its pieces, which are not yet encoded.

    An array or NumPy scalar is appended to `arrays`, and its only piece is its number there. Any
    kind of mapping comes back as a plain dict.
    """
    if isinstance(value, Mapping):
        return "dict", [[key, item] for key, item in value.items()]

    # The codecs come before the arrays, or a masked array would lose its mask.
    type_name = type(value).__name__
    library = type(value).__module__.split(".")[0]
    if type_name in _CODECS and library in _KNOWN_LIBRARIES:
        return type_name, _CODECS[type_name].take_apart(value)

    if isinstance(value, np.ndarray) and value.dtype.kind in _OBJECT_DTYPE_KINDS:
        return "objects", [list(value.shape), list(value.flat)]
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in ARRAY_DTYPE_KINDS:
        tag = "array" if isinstance(value, np.ndarray) else "scalar"
        arrays.append(np.asarray(value))
        return tag, [len(arrays) - 1]
    raise TypeError(f"{value!r}, of type {type_name}")


def decode(encoded: Any, read_array: Callable[[int], NDArray[Any]]) -> Any:
    """Undo `encode`. `read_array` returns the array that has a given number."""
    if isinstance(encoded, list):
        return [decode(item, read_array) for item in encoded]
    if not isinstance(encoded, dict):
        return encoded

    [(tag, encoded_pieces)] = encoded.items()  # This raises unless there is exactly one tag.
    pieces = decode(encoded_pieces, read_array)
    if tag == "dict":
        return dict(pieces)
    if tag == "objects":
        shape, items = pieces
        # Unlike `np.array`, this does not take items that are tuples for a further axis.
        return np.fromiter(items, dtype=object, count=len(items)).reshape(shape)
    if tag == "array":
        return read_array(*pieces)
    if tag == "scalar":
        return read_array(*pieces)[()]
    return _CODECS[tag].build(*pieces)


class _Codec(NamedTuple):
    """How the values of one type are stored."""

    #: Takes a value, and returns the list of its pieces.
    take_apart: Callable[[Any], list[Any]]
    #: Takes the pieces as its arguments, and returns the value.
    build: Callable[..., Any]


def _iso_text(value: dt.date | dt.time) -> list[Any]:
    return [value.isoformat()]


def _iso_text_and_zone(moment: dt.datetime) -> list[Any]:
    """Return the pieces of a date and time. The text has only its offset, and not its time zone."""
    return [moment.isoformat(), zone_of(moment)]


def _pandas_class(name: str) -> Any:
    """Return a class of pandas, which is optional and is imported only if a file needs it."""
    try:
        return getattr(import_module("pandas"), name)
    except ImportError as error:
        raise ImportError(f"This model has pandas.{name} labels: pip install pandas") from error


def _new_bit_generator(state: dict[str, Any]) -> np.random.BitGenerator:
    """Return a bit generator of the class that a stored state names, but not yet in that state."""
    name = state["bit_generator"]
    if name not in _BIT_GENERATORS:
        raise ValueError("it names an unknown random generator")
    return getattr(np.random, name)()


def _build_generator(state: dict[str, Any]) -> np.random.Generator:
    bit_generator = _new_bit_generator(state)
    bit_generator.state = state
    return np.random.Generator(bit_generator)


def _build_random_state(state: dict[str, Any]) -> np.random.RandomState:
    random_state = np.random.RandomState(_new_bit_generator(state))
    random_state.set_state(state)
    return random_state


def _splitter_arguments(splitter: Any) -> dict[str, Any]:
    """Return the arguments with which a cross-validation splitter was made.

    Splitters keep them as attributes of the same names, except that the repeated ones, such as
    `RepeatedKFold`, keep some in the dict `cvargs`.
    """
    attributes = getattr(splitter, "cvargs", {}) | vars(splitter)
    parameter_names = inspect.signature(type(splitter)).parameters
    return {name: attributes[name] for name in parameter_names}


def _splitter_codec(splitter_class: type) -> _Codec:
    return _Codec(
        take_apart=lambda splitter: [_splitter_arguments(splitter)],
        build=lambda arguments: splitter_class(**arguments),
    )


def _splitter_codecs() -> dict[str, _Codec]:
    """Return a codec for each of scikit-learn's splitters, which the parameter `cv` may hold.

    They are found by their names, such as `KFold`, `ShuffleSplit` and `LeaveOneOut`.
    """
    codecs = {}
    for name in dir(model_selection):
        is_splitter = name.endswith(("Fold", "Split", "Out"))
        is_private_or_abstract = name.startswith(("_", "Base"))
        if is_splitter and not is_private_or_abstract:
            codecs[name] = _splitter_codec(getattr(model_selection, name))
    return codecs


# The codecs by tag, which is the name of the type.
_CODECS: dict[str, _Codec] = {
    # Containers and numbers of the standard library
    "tuple": _Codec(take_apart=list, build=lambda *items: items),
    "set": _Codec(take_apart=list, build=lambda *items: set(items)),
    "frozenset": _Codec(take_apart=list, build=lambda *items: frozenset(items)),
    "range": _Codec(take_apart=lambda span: [span.start, span.stop, span.step], build=range),
    "bytes": _Codec(take_apart=lambda data: [data.hex()], build=bytes.fromhex),
    "Decimal": _Codec(take_apart=lambda number: [str(number)], build=Decimal),
    "Fraction": _Codec(
        take_apart=lambda number: [number.numerator, number.denominator],
        build=Fraction,
    ),
    # Dates and durations of the standard library
    "date": _Codec(take_apart=_iso_text, build=dt.date.fromisoformat),
    "time": _Codec(take_apart=_iso_text, build=dt.time.fromisoformat),
    "timedelta": _Codec(
        take_apart=lambda duration: [duration.days, duration.seconds, duration.microseconds],
        build=dt.timedelta,
    ),
    "datetime": _Codec(
        take_apart=_iso_text_and_zone,
        build=lambda text, zone: in_zone(dt.datetime.fromisoformat(text), zone),
    ),
    # pandas
    "Timestamp": _Codec(
        take_apart=_iso_text_and_zone,
        build=lambda text, zone: in_zone(_pandas_class("Timestamp")(text), zone),
    ),
    "Timedelta": _Codec(
        take_apart=lambda duration: [duration.to_timedelta64()],
        build=lambda duration: _pandas_class("Timedelta")(duration),
    ),
    "Interval": _Codec(
        take_apart=lambda interval: [interval.left, interval.right, interval.closed],
        build=lambda left, right, closed: _pandas_class("Interval")(left, right, closed),
    ),
    "Period": _Codec(
        take_apart=lambda period: [str(period), period.freqstr],
        build=lambda text, frequency: _pandas_class("Period")(text, frequency),
    ),
    # NumPy
    "Generator": _Codec(
        take_apart=lambda generator: [generator.bit_generator.state],
        build=_build_generator,
    ),
    "RandomState": _Codec(
        take_apart=lambda random_state: [random_state.get_state(legacy=False)],
        build=_build_random_state,
    ),
    "MaskedArray": _Codec(
        take_apart=lambda array: [array.data, np.ma.getmaskarray(array)],
        build=np.ma.masked_array,
    ),
    # scikit-learn
    **_splitter_codecs(),
}
