"""Warn about labels that look mistyped or misread. Nothing is ever changed, since Co is not CO.

Labels are compared in a *folded* form, which lacks all that people tend to type in several ways.
Throughout, `categorical` holds the levels (the distinct labels) that `fit` found in a column.
"""

from __future__ import annotations

import difflib
import html
import re
import unicodedata
from collections import defaultdict
from typing import Any

import numpy as np

from sktt._input.column import Column, is_missing
from sktt._input.levels import Categorical
from sktt._input.quantity import Quantity
from sktt._utils.typing import Floats
from sktt._utils.warnings import (
    DataWarning,
    NumbersAsTextWarning,
    SimilarLabelsWarning,
    UnseenValueWarning,
    warn,
)

# These two patterns match folded text, which is in lower case and has no spaces.
_NUMBER = (
    r"[<>≤≥~=(]?"  # a qualifier, or the bracket of an accountant's negative number
    r"[$€£¥]?[-+]?[$€£¥]?"  # a sign, with a currency before or after it
    r"[.,]?\d[\d.,'’_]*"  # digits, with any decimal sign and thousands separators
    r"(?:[ed][-+]?\d+)?"  # an exponent, for which Fortran writes d
    r"[-)%]?"  # a trailing minus, the closing bracket, or per cent
)
_DATE_OR_TIME = (
    r"\d{1,4}[-/.](?:\d{1,2}|[a-z]{3,9})[-/.]\d{1,4}"  # a date, whose month may be a word,
    r"(?:t?\d{1,2}:\d\d.*)?"  # perhaps with a time of day;
    r"|\d{1,2}:\d\d[\d:.]*"  # or a time of day alone
)
_NUMBER_OR_DATE = re.compile(f"{_NUMBER}|{_DATE_OR_TIME}")
# The group is a unit: a few characters other than digits, and perhaps a power, as in "kg/m3".
_NUMBER_WITH_UNIT = re.compile(_NUMBER + r"(\D{1,8}[23]?)")

_MARKUP = re.compile(
    r"\x1b\[[\d;]*m"  # a terminal's colour code
    r"|</?[a-z]+(?: [^<>]*)?/?>"  # an HTML tag
    r"|[\x00-\x1f\x7f]"  # a control character
)
# Markdown's bold text or code. The second group is the text within.
_EMPHASIS = re.compile(r"(\*\*|__|`)(.+?)\1")
_OPENING_QUOTES = "\"'“‘"
_QUOTES = "\"'“”‘’"
# Unicode's categories of combining accents, and of invisible marks such as a zero-width space.
_IGNORED_CATEGORIES = ("Mn", "Cf")
# In these scripts a combining mark is a vowel, a tone or a voicing, and makes another word: those
# from Devanagari to Myanmar, which include Thai, then Khmer, and the Japanese kana.
_SCRIPTS_WITH_ESSENTIAL_MARKS = re.compile("[\u0900-\u109f\u1780-\u17ff\u3040-\u30ff]")
# Unicode's category of dashes, which lacks the minus sign.
_DASH_CATEGORY = "Pd"

# The names of chemical compounds, such as 1a and 2a, look like numbers with a unit. So a unit is
# believed only if at least this many labels have it,
_MIN_LABELS_WITH_UNIT = 3
# and if these, with the bare numbers, make up this share of all labels.
_MIN_SHARE_WITH_UNIT = 0.8
# One number among labels, such as "0" for none, is no sign of a misread column. This many may be,
_MIN_NUMERIC_LABELS = 2
# if they make up this share of the labels. The rest may be remarks, such as "n.d.".
_MIN_NUMERIC_SHARE = 0.5

# A warning lists at most this many groups of similar labels, to stay readable,
_MAX_GROUPS_SHOWN = 4
# and at most this many labels of each group.
_MAX_LABELS_SHOWN = 10
# A hint is sought among at most this many levels, since difflib compares them one at a time.
_MAX_LEVELS_COMPARED = 2000
# A hint needs this similarity, on difflib's scale from 0 to 1. It lets a word of four letters have
# one wrong. A lower limit would offer unrelated labels.
_MIN_SIMILARITY = 0.7


def warn_if_numbers(column: Column, categorical: Categorical) -> None:
    """Warn if most labels of a column are numbers or dates, such as "41,5", held as text."""
    labels = [
        level for level in categorical.levels if level is not None and not isinstance(level, bool)
    ]
    numeric = _numeric_labels(labels)
    if len(numeric) < max(_MIN_NUMERIC_LABELS, _MIN_NUMERIC_SHARE * len(labels)):
        return

    # The warning quotes a cell that kept the column from being read as numbers: one that is no
    # number, or else any that is text.
    culprits = set(labels) - numeric
    if not culprits:
        culprits = {label for label in numeric if isinstance(label, str)}
    for row, cell in enumerate(column.values):
        if not is_missing(cell) and cell in culprits:
            warn(
                f"X holds numbers or dates as text in {column.label}, which has {cell!r} in row "
                f"{row}, so it is read as {len(labels)} unrelated labels. Convert it, for example "
                "with read_csv's decimal, na_values and parse_dates; or, if labels are meant, list "
                "it in categorical_features.",
                NumbersAsTextWarning,
            )
            return


def warn_if_similar(column: Column, categorical: Categorical) -> None:
    """Warn if several levels have the same folded form. A missing value is like a blank label."""
    levels_by_form = defaultdict(list)
    for level in categorical.levels:
        form = "" if level is None else _fold(level)
        levels_by_form[form].append(level)
    groups = [group for group in levels_by_form.values() if len(group) > 1]
    if not groups:
        return

    examples = []
    for group in groups[:_MAX_GROUPS_SHOWN]:
        examples.append(", ".join(repr(level) for level in group[:_MAX_LABELS_SHOWN]))
    if len(groups) > _MAX_GROUPS_SHOWN:
        examples.append("...")
    warn(
        "X has labels that differ only by case, spacing, punctuation or Unicode form in "
        f"{column.label}: {'; '.join(examples)}. Each is a level of its own. If they mean the "
        "same, spell them alike.",
        SimilarLabelsWarning,
    )


def warn_if_header_is_off(names: list[Any] | None, readers: list[Categorical | Quantity]) -> None:
    """Warn about signs that a file's header was misread. `readers` has one item for each column.

    One sign is a name that pandas has made up for a column without any. The other is a column that
    has its own name as a label, as it does if the header occurs again further down.
    """
    if names is None:
        return
    for name, reader in zip(names, readers):
        if not isinstance(name, str):
            continue
        if re.fullmatch(r"Unnamed: \d+", name):
            warn(
                f"The column {name!r} of X has no name in the file, like a saved index. "
                "Drop it, or give it a name.",
                DataWarning,
            )
        # A name of one letter may well be a label too, as in a column A of the labels A, B and C.
        elif len(name) > 1 and isinstance(reader, Categorical) and name in reader.levels:
            warn(
                f"The column {name!r} of X has its own name among its labels. "
                "Check which row is the header.",
                DataWarning,
            )


def warn_if_unseen(column: Column, categorical: Categorical, codes: Floats, treatment: str) -> None:
    """Warn if a column has labels that `fit` did not see.

    `codes` is the result of ``categorical.encode(column)``, as the floats that a model takes.
    `treatment` is a sentence that says what the model does with such labels.
    """
    rows = np.flatnonzero(codes == len(categorical.levels))
    if not len(rows):
        return
    label = column.values[rows[0]]
    if isinstance(label, np.number | np.bool_):
        label = label.item()  # The message should say 3, and not np.int64(3).
    hint = nearest_label_hint(label, categorical)
    warn(
        f"X has categories that were not seen in {column.label}, such as {label!r} in row "
        f"{rows[0]}.{hint} {treatment} Correct the spelling, or add samples of them.",
        UnseenValueWarning,
    )


def nearest_label_hint(label: Any, categorical: Categorical) -> str:
    """Return a sentence that names the level most like `label`, or "" if no level is like it.

    The sentence begins with a space, so that either result can be appended to a message.
    """
    if categorical.quantity is not None:  # The levels are times, which are not misspelt.
        return ""
    levels = categorical.levels[:_MAX_LEVELS_COMPARED]
    level_by_form = {_fold(level): level for level in levels if level is not None}
    # Numbers with similar digits are not alike, so a number must match in full, as 7 does "7".
    cutoff = _MIN_SIMILARITY if isinstance(label, str) else 1
    matches = difflib.get_close_matches(_fold(label), level_by_form, n=1, cutoff=cutoff)
    if not matches:
        return ""
    return f" The nearest known label is {level_by_form[matches[0]]!r}."


def _numeric_labels(labels: list[Any]) -> set[Any]:
    """Return the labels that spell a number or a date, or a number with the column's usual unit."""
    numeric = set()
    labels_by_unit = defaultdict(set)
    for label in labels:
        text = _fold(label)
        if _NUMBER_OR_DATE.fullmatch(text):
            numeric.add(label)
            continue
        match = _NUMBER_WITH_UNIT.fullmatch(text)
        if match:
            labels_by_unit[match[1]].add(label)

    with_usual_unit: set[Any] = max(labels_by_unit.values(), key=len, default=set())
    covers_most = len(numeric) + len(with_usual_unit) >= _MIN_SHARE_WITH_UNIT * len(labels)
    if len(with_usual_unit) >= _MIN_LABELS_WITH_UNIT and covers_most:
        return numeric | with_usual_unit
    return numeric


def _fold(label: Any) -> str:
    """Return a label as text, without the features in which two spellings of it may differ.

    These are case, accents, markup, invisible marks, spaces, the kind of dash, enclosing quotes and
    final punctuation.
    """
    text = html.unescape(str(label))
    # NFKD parts accents from their letters, and makes ordinary letters of ligatures and wide ones.
    text = unicodedata.normalize("NFKD", text).casefold()
    text = _MARKUP.sub("", text).strip()
    text = _EMPHASIS.sub(r"\2", text)
    if not text.isascii():
        text = "".join(_fold_character(character) for character in text)
    text = "".join(text.split())
    # A quote at the end alone is kept, since it may be a prime or stand for inches.
    if text.startswith(tuple(_OPENING_QUOTES)):
        text = text.strip(_QUOTES)
    return text.rstrip(".,;")


def _fold_character(character: str) -> str:
    """Return "" for an accent or an invisible mark, "-" for any dash, and others as they are."""
    category = unicodedata.category(character)
    if category in _IGNORED_CATEGORIES and not _SCRIPTS_WITH_ESSENTIAL_MARKS.match(character):
        return ""
    if category == _DASH_CATEGORY or character == "\N{MINUS SIGN}":
        return "-"
    return character
