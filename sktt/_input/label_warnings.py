"""Warnings about labels that look mistyped. Nothing is changed: Co is not CO."""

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
from sktt._utils.typing import Floats
from sktt._utils.warnings import (
    DataWarning,
    NumbersAsTextWarning,
    SimilarLabelsWarning,
    UnseenValueWarning,
    warn,
)

_NUMBER = r"[<>≤≥~=(]?[$€£¥]?[-+]?[$€£¥]?[.,]?\d[\d.,'’_]*(?:[ed][-+]?\d+)?[-)%]?"
_DATE = r"\d{1,4}[-/.](?:\d{1,2}|[a-z]{3,9})[-/.]\d{1,4}(?:t?\d{1,2}:\d\d.*)?|\d{1,2}:\d\d[\d:.]*"
_PLAIN, _WITH_UNIT = re.compile(f"{_NUMBER}|{_DATE}"), re.compile(f"{_NUMBER}(\\D{{1,8}}[23]?)")
_MARKUP = re.compile(r"\x1b\[[\d;]*m|</?[a-z]+(?: [^<>]*)?/?>|[\x00-\x1f\x7f]")
_EMPHASIS = re.compile(r"(\*\*|__|`)(.+?)\1")
_MOST_SHOWN, _MOST_COMPARED = 4, 2000


def _folded(label: Any) -> str:
    """Without case, accents, spaces, invisible marks, markup, kinds of dash, enclosing quotes."""
    text = unicodedata.normalize("NFKD", html.unescape(str(label))).casefold()
    text = _EMPHASIS.sub(r"\2", _MARKUP.sub("", text).strip())
    if not text.isascii():
        text = "".join(
            "-" if unicodedata.category(c) == "Pd" or c == "−" else c
            for c in text
            if unicodedata.category(c) not in ("Mn", "Cf")
        )
    text = "".join(text.split())
    return text.strip("\"'“”‘’").rstrip(".,;") if text[:1] in "\"'“‘" else text.rstrip(".,;")


def warn_if_numbers(column: Column, levels: Categorical) -> None:
    labels = [each for each in levels.levels if each is not None and not isinstance(each, bool)]
    texts = {each: _folded(each) for each in labels}
    numbers = {each for each, text in texts.items() if _PLAIN.fullmatch(text)}
    units = defaultdict(set)
    for each in texts.keys() - numbers:
        if match := _WITH_UNIT.fullmatch(texts[each]):
            units[match[1]].add(each)
    # Compound numbers such as 1a and 2a are labels, so a unit must recur in nearly all of them.
    commonest: set[Any] = max(units.values(), key=len, default=set())
    if len(commonest) >= 3 and len(commonest | numbers) >= 0.8 * len(labels):
        numbers |= commonest
    if len(numbers) < 2 or 2 * len(numbers) < len(labels):
        return
    suspects = (texts.keys() - numbers) or {each for each in numbers if isinstance(each, str)}
    for row, cell in enumerate(column.values):
        if not is_missing(cell) and cell in suspects:
            warn(
                f"X holds numbers or dates as text in {column.label}, which has {cell!r} in row "
                f"{row}, so it is read as {len(labels)} unrelated labels. Convert it, for example "
                "with read_csv's decimal, na_values and parse_dates; or, if labels are meant, list "
                "it in categorical_features.",
                NumbersAsTextWarning,
            )
            return


def warn_if_similar(column: Column, levels: Categorical) -> None:
    groups = defaultdict(list)
    for each in levels.levels:
        groups["" if each is None else _folded(each)].append(each)
    similar = [group for group in groups.values() if len(group) > 1]
    if similar:
        listed = "; ".join(", ".join(map(repr, group[:10])) for group in similar[:_MOST_SHOWN])
        warn(
            f"X has labels that differ only by case, spacing, punctuation or Unicode form in "
            f"{column.label}: {listed}{'; ...' * (len(similar) > _MOST_SHOWN)}. Each is a level of "
            "its own. If they mean the same, spell them alike.",
            SimilarLabelsWarning,
        )


def warn_if_header_is_off(names: list[Any] | None, readers: list[Any]) -> None:
    for name, reader in zip(names or (), readers):
        if isinstance(name, str) and re.fullmatch(r"Unnamed: \d+", name):
            found, mend = "no name in the file, like a saved index", "Drop it, or give it a name"
        elif isinstance(name, str) and len(name) > 1 and name in getattr(reader, "levels", ()):
            found, mend = "its own name among its labels", "Check which row is the header"
        else:
            continue
        warn(f"The column {name!r} of X has {found}. {mend}.", DataWarning)


def nearest_label_hint(label: Any, levels: Categorical) -> str:
    """A hint, or nothing."""
    if levels.quantity is not None:
        return ""
    known = {_folded(each): each for each in levels.levels[:_MOST_COMPARED] if each is not None}
    close = difflib.get_close_matches(
        _folded(label), known, 1, 0.7 if isinstance(label, str) else 1
    )
    return f" The nearest known label is {known[close[0]]!r}." if close else ""


def warn_if_unseen(column: Column, levels: Categorical, codes: Floats, treatment: str) -> None:
    rows = np.flatnonzero(codes == len(levels.levels))
    if len(rows):
        label = column.values[rows[0]]
        label = label.item() if isinstance(label, np.number | np.bool_) else label
        warn(
            f"X has categories that were not seen in {column.label}, such as {label!r} in row "
            f"{rows[0]}.{nearest_label_hint(label, levels)} {treatment} Correct the spelling, or "
            "add samples of them.",
            UnseenValueWarning,
        )
