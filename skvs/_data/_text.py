"""Text as people type it: levels in several spellings, and numbers or dates that are no levels."""

import re
import unicodedata
from typing import Any

from ._columns import TextCell

_AMOUNT = r"[-+−(<>~]?\s?[$€£¥]?\s?[-+]?(\d[\d,.' ]*|[.,]\d+)(e[-+]?\d+)?\s?[%$€£¥)]?"
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY = (
    rf"\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}|\d{{4}}[-/ ]?[qmw]\d\d?|\d{{4}}[-/]\d\d|\d\d?/\d{{4}}"
    rf"|(\w+, )?(\d\d?[-/ ])?{_MONTH}[-/ ](\d\d?,? )?\d{{2,4}}"
)
_TIME = r"\d\d?:\d\d[\d:.]*\s?([ap]m|z|utc|[-+][\d:]+)?"
_WRITTEN = re.compile(rf"{_AMOUNT}|({_DAY})([ t]{_TIME})?|{_TIME}")
_MEASURED = re.compile(rf"{_AMOUNT}\s?[a-zµ°/²³23]{{1,6}}")
# These mark a missing value or a spreadsheet's error, and say nothing of what the column holds.
_MARKS = re.compile(r"|[-?.*]+|n/?a|n\.[ad]\.|nan|null|none|missing|unknown|#.*")
# So few values with a unit, such as "36 months", may be levels.
_FEW_VALUES = 12


def folded(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def spelling_key(level: Any) -> Any:
    """Return what the spellings of one level share. The case of a single letter is its meaning."""
    if not isinstance(level, str):
        return level
    return key if len(key := folded(level)) > 1 else unicodedata.normalize("NFKC", level).strip()


class Spellings:
    """Finds a known level by another spelling of it."""

    def __init__(self, levels: list[Any], label: str) -> None:
        self._levels, self._label = levels, label
        self._codes: dict[str, list[int]] = {}
        for code, level in enumerate(levels):
            if isinstance(level, str):
                self._codes.setdefault(folded(level), []).append(code)

    def place(self, level: Any) -> int:
        """Return the code of the level, or −1 for a new one."""
        codes = self._codes.get(folded(level), [-1]) if isinstance(level, str) else [-1]
        if len(codes) > 1:
            same = [
                code for code in codes if spelling_key(self._levels[code]) == spelling_key(level)
            ]
            if len(same) != 1:
                known = " or ".join(repr(self._levels[code]) for code in codes)
                raise ValueError(f"{self._label} holds {level!r}, which could be {known}.")
            codes = same
        return codes[0]


def refuse_written_numbers(levels: list[Any], label: str) -> None:
    """Raise if most of a column's distinct values are numbers or dates, though some are text."""
    texts = {level: folded(str(level)) for level in levels}
    telling = [level for level in levels if not _MARKS.fullmatch(texts[level])]
    forms = [_WRITTEN, *[_MEASURED] * (len(telling) > _FEW_VALUES)]
    written = {
        level
        for level in telling
        if not isinstance(level, str) or any(form.fullmatch(texts[level]) for form in forms)
    }
    if 2 * len(written) > len(telling):
        cells = [level for level in levels if isinstance(level, str)]
        cell = min(cells, key=lambda level: (level in written, _is_float(level)))
        raise TextCell(
            f"{label} holds strings, such as {cell!r}, but most of its values look like numbers or "
            "dates. Convert it, with pandas.to_numeric or pandas.to_datetime, or with read_csv's "
            'decimal, na_values or parse_dates. If they are levels, use astype("category").'
        )


def _is_float(text: str) -> bool:
    return bool(re.fullmatch(r"\s*[-+]?\d*\.?\d+\s*", text))
