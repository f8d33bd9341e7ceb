"""Columns that would be read without complaint as something that they are not."""

import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pandas as pd

from misslogit.arrays import Array
from misslogit.data.reading.cells import plain
from misslogit.exceptions import DataError
from misslogit.rendering.notes import Note
from misslogit.rendering.text import listing

_MARKS = {".", "..", "?", "-", "--", "---", "na", "n/a", "n.a.", "#n/a", "nan", "null", "<na>"}
_MISSING_WORDS = {*_MARKS, "none", "missing", "unknown"}
_NO_ANSWER = re.compile(
    r"missing|unknown|refused|declined|no answer|do(?:n['’]?| no)t know|not "
    r"(?:known|recorded|stated)"
)
_NON_RESPONSE = (
    r"refus|know|missing|answer|applicable|ascertain|inap|declin|skip|\b(?:dk|na|n/a|niu)\b"
)
_NUMBER = r"(?:\d[\d.,]*|[.,]\d+)"
_UNITS = (
    r"[mkµμn]?g|[cmk]?m|[md]?l|lbs?|oz|ft|in|mmhg|bpm|kcal|h|hrs?|min|y|yrs?|years?|days?"
    r"|k|€|\w+/\S+"
)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DECIMAL_COMMA = r"[-+]?[\d.]*,[\d,.]+(?:[eE][-+]?\d+)?"
# A laboratory's words for a value below its limit. "ND" may also mean that the test was not done.
_NOT_DONE = r"n\.?\s?/?d\.?"
NON_DETECT = (
    r"(?:(?:<=?|≤|below|under)\s*(?:the )?)?(?:l?lo[dq]|m?dl)|b[dq]l|bl[dq]|bl?lo[dq]|tnd|traces?"
    r"|(?:target )?(?:not|non|none|un)[- ]?(?:detect|quantif|measur)(?:s|ed|able|ied|iable)?"
    r"|below (?:the )?(?:detect|quanti|limit|range|thresh).*|neg(?:ative)?\.?|too low"
    r"|n\.?q\.?|no detect\w*|not found|absent|nil|(?:<|below )\s*(?:rl|min\w*)"
    rf"|{_NOT_DONE}"
)
_LIMIT = rf"(?:[<>]=?|[≤≥])\s*(?:{_NUMBER}|l?lo[dq]|m?dl)|l?lo[dq]|b[dq]l|blq"
# These may also be a level of a category, such as "6+", unless the other cells are measurements.
_OPEN_END = (
    rf".*[<>≤≥].*|(?:(?:less|more|greater) than|[lg]t|under|over|below|above)\s*{_NUMBER}\D*"
    rf"|{_NUMBER}\s*(?:\+|\D*\b(?:or|and) (?:more|less|older|younger|over|under|above|below)\D*)"
    rf"|(?:above )?(?:ulo[dq]|alq)|too high|{NON_DETECT}"
)
LIMIT_CELL = re.compile(r"\s*([<≤>≥])=?\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*")
_FORMATTED = (
    rf"[-+(]?(?:[$€£¥₹]|usd|eur|gbp|chf)\s*-?{_NUMBER}\)?|[-+]?{_NUMBER}\s*(?:%|‰|°[cf]?|{_UNITS})"
    rf"|[-+]?{_NUMBER}\s+[^\W\d]\S*|[-+]?\d{{1,3}}(?:[\s'’_]\d{{3}})+(?:[.,]\d+)?|−{_NUMBER}|\({_NUMBER}\)"
)
_DATE = (
    r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}(?:[ t]\d.*)?"
    rf"|\d{{1,2}}[- /]?{_MONTH}(?:[- /,]*\d{{2,4}})?|{_MONTH}[- ]\d{{1,2}},? \d{{4}}"
)
_FEW_LEVELS = 7  # such as "5 mg" and "10 mg", which may well be meant as a category
_ABRUPT = 0.4  # sds that hold the lowest tenth of the values. A normal sample of 50 needs about 1
_ZERO_GAP = 1.25  # standard deviations of the other values
_CODE = re.compile(r"9+[6-9]?|7+|8+|6{2,}|9+\.9+|-[1-9]|-9+[6-9]?|-7+|-8+|-9+\.9+")
_OPPOSITES = re.compile(
    r"no|n|controls?|healthy|alive|living|well|normal|negative|neg|absent|none|false|never|benign"
    r"|surviv\w+|censored|unaffected|uninfected|nein"
    r"|(?:no|not|without)[-_ ].*|\w+[-_ ]free|non.*"
)


class CodedCells(DataError):
    """A column that could be read if these cells were named as missing."""

    def __init__(self, message: str, cells: tuple[Hashable, ...] = ()) -> None:
        super().__init__(message)
        self.cells = cells


def as_text(labels: Iterable[object]) -> pd.Series:
    return pd.Series([str(label).strip() for label in labels], dtype=object)


def _quoted(cells: Array) -> str:
    return listing(map(repr, cells.tolist()), 5)


def _refuse_limits(name: str, cells: Array) -> DataError:
    words = [cell for cell in cells.tolist() if not LIMIT_CELL.fullmatch(str(cell))]
    text = (
        f"{name!r} has cells such as {_quoted(cells)}, which mark a detection limit. Those values "
        "are not missing at random, so do not make them missing. "
    )
    if words:
        text += f"Replace {words[0]!r} by its limit, written like '<0.5' or '>90'. "
    text += f"Pass censored=[{name!r}], which imputes each within its limit."
    if doubtful := [word for word in words if re.fullmatch(_NOT_DONE, word.strip().lower())]:
        text += (
            f" Only if {doubtful[0]!r} means that the test was not done, pass "
            f"na_values={doubtful!r} instead."
        )
    return DataError(f"{text} If {name!r} is a category, write C({name}).")


def blanked_limit_notes(name: str, cells: Array, values: Array) -> list[Note]:
    """Where ``na_values`` has made some cells of a number missing that seem to mark a limit.

    "ND" is doubted only if the other values stop abruptly at their lower end.
    """
    text, seen = as_text(cells).str.lower(), values[~np.isnan(values)]
    if (
        len(seen) <= _FEW_LEVELS
        or not (limits := text.str.fullmatch(_OPEN_END).to_numpy(bool)).any()
    ):
        return []
    scaled = np.log(seen) if seen.min() > 0 else seen
    if np.quantile(scaled, 0.1) - scaled.min() > _ABRUPT * scaled.std():
        limits = limits & ~text.str.fullmatch(_NOT_DONE).to_numpy(bool)
    message = (
        f"na_values makes {_quoted(cells[limits])} in {name!r} missing, but that seems to mark a "
        "detection limit. If so, the estimates are biased. Replace it by its limit, written like "
        f"'<0.5', and pass censored=[{name!r}]."
    )
    return [Note(message, "limit-as-missing")] if limits.any() else []


def check_text(name: str, labels: Array, counts: Array, parsed: Array) -> None:
    """Refuse text that is really numbers or dates. ``parsed`` marks the plain numbers."""
    text = as_text(labels).str.lower()
    as_category = f"If {name!r} is a category, write C({name})."

    def matching(pattern: str) -> Array:
        return np.array([re.fullmatch(pattern, cell) is not None for cell in text], bool) & ~parsed

    def most(marked: Array) -> bool:
        return bool(counts[marked].sum() > 0.5 * counts.sum())

    commas, limits, formatted, dates = map(matching, (_DECIMAL_COMMA, _LIMIT, _FORMATTED, _DATE))
    many = len(labels) > _FEW_LEVELS
    if limits.any() and (parsed | commas).sum() > _FEW_LEVELS - 2:
        raise _refuse_limits(name, labels[limits])
    if commas.any() and most(commas | parsed):
        raise DataError(
            f"{name!r} has numbers written with commas, such as {_quoted(labels[commas][:3])}. "
            f'Read the file with read_csv(decimal=",") or read_csv(thousands=","). {as_category}'
        )
    if dates.any() and most(dates | parsed) and (many or parsed.any()):
        raise DataError(
            f"{name!r} holds dates as text, such as {_quoted(labels[dates])}. Convert them to "
            f"numbers, or correct any number that a spreadsheet took for a date. {as_category}"
        )
    if formatted.any() and most(formatted | parsed) and many:
        raise DataError(
            f"{name!r} has formatted numbers, such as {_quoted(labels[formatted])}. Remove the "
            f"signs, units and separators, and convert it with pd.to_numeric. But if a letter such "
            f"as U marks a detection limit, write '<0.5' and pass censored=. {as_category}"
        )
    words = text[~parsed]
    placeholders = (words.isin(_MISSING_WORDS) | ~words.str.contains(r"\w")).all()
    measurements = parsed.sum() > 10 and counts[parsed].sum() > 0.3 * counts.sum()
    if measurements and (limits := matching(_OPEN_END)).any():
        raise _refuse_limits(name, labels[limits])
    if parsed.any() and (placeholders or measurements):
        cells = labels[~parsed]
        raise CodedCells(
            f"{name!r} looks numeric but has the text {_quoted(cells)}. If such cells mean "
            f"missing, pass na_values={cells[:5].tolist()!r}. If they mean a value too low to "
            f"measure, write them like '<0.5', and pass censored=[{name!r}]. {as_category}",
            tuple(cells[:5]),
        )


def check_labelled(name: str, labels: Array, numbers: Array) -> None:
    """Refuse a number of which a few values have labels, as Stata and SPSS deliver it."""
    words = labels[~numbers]
    limits = as_text(words).str.lower().str.fullmatch(_OPEN_END).to_numpy(bool)
    if limits.any() and numbers.sum() > max(_FEW_LEVELS, len(words)):
        raise _refuse_limits(name, words[limits])
    refusals = as_text(words).str.lower().str.contains(_NON_RESPONSE).all()
    if numbers.sum() > (2 if refusals else max(_FEW_LEVELS, len(words))):
        raise CodedCells(
            f"{name!r} is a number with the labelled value(s) {_quoted(words)}. If those mean "
            f"missing, pass na_values={words[:5].tolist()!r}, and it is read as a number. If "
            f"{name!r} is a category, write C({name}).",
            tuple(words[:5]),
        )


def spelling_key(label: Hashable) -> str:
    """The same for labels that differ only by case, spaces or a full stop."""
    text = unicodedata.normalize("NFKC", str(label)).casefold()
    text = " ".join(re.sub(r"[\x00-\x1f\u200b\ufeff]", " ", text).split())
    return re.sub(r"(?<=[^\W\d])\.$", "", text)


def similar_notes(name: str, groups: Iterable[list[Hashable]]) -> list[Note]:
    """Of any labels that share a key."""
    alike = [" / ".join(map(repr, group)) for group in groups if len(group) > 1]
    text = (
        f"Levels of {name!r} differ only by case, spaces or how they are written, and were kept "
        f"apart: {listing(alike)}."
    )
    return [Note(text, "similar-levels")] if alike else []


def level_notes(name: str, levels: Sequence[Hashable], intended: bool) -> list[Note]:
    """``intended`` says that the formula asked for a category."""
    groups: dict[str, list[Hashable]] = {}
    for level in levels:
        groups.setdefault(spelling_key(level), []).append(level)
    notes = similar_notes(name, groups.values())
    # Beside "+", a dash is a test result.
    known = _MARKS - {"-", "--", "---"} if "+" in groups else _MARKS
    if not intended and (
        marks := [level for key in groups if key in known for level in groups[key]]
    ):
        text = (
            f"{name!r} has the level(s) {listing(map(repr, marks))}. If that means missing, pass "
            f"na_values={marks!r}. If it is a real level, write C({name})."
        )
        notes.append(Note(text, "missing-mark", tuple(marks)))
    if words := [level for key in groups if _NO_ANSWER.fullmatch(key) for level in groups[key]]:
        text = (
            f"The level(s) {listing(map(repr, words))} of {name!r} count as observed. To treat "
            f"them as missing, pass na_values={words!r}."
        )
        notes.append(Note(text, "no-answer-level"))
    return notes


def _codes_at_the_top(values: Array, counts: Array, sign: int) -> list[float]:
    """Of distinct values in order: the largest few, if they are codes far from the rest."""
    found: list[float] = []
    for k in range(1, min(5, len(values) - 1)):
        if values[-k] < 0 or not _CODE.fullmatch(f"{sign * values[-k]:.12g}"):
            break
        rest, weights, heap = values[:-k], counts[:-k], counts[-k:].sum()
        spread = np.sqrt(np.cov(rest, fweights=weights, ddof=0))
        gap, size = (values[-k] - rest[-1]) / spread, abs(values[-k])
        impossible = sign < 0 and rest[-1] <= 0 and len(rest) > 10
        common = heap >= 3 and (size > 9 or impossible or heap >= 0.005 * counts.sum())
        far = gap > (2.5 if sign > 0 or rest[-1] <= 0 else 6)
        if (common and (far or impossible)) or (size > 90 and gap > 20):
            found = (sign * values[-k:]).tolist()
    return found


def _zero_is_apart(values: Array) -> bool:
    """Whether a measurement is zero in several rows, and otherwise far above it."""
    if np.count_nonzero(values == 0) < 3 or np.any(values < 0):
        return False
    rest = values[values > 0]
    return len(np.unique(rest[:5000])) > 10 and bool(rest.min() > _ZERO_GAP * rest.std())


def code_notes(name: str, values: Array) -> list[Note]:
    """A heap at a value such as 999, -9 or 0, far from the other values."""
    ends = (np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf))
    codes: list[float] = []
    if any(_CODE.fullmatch(f"{end:.12g}") for end in ends):
        distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
        for sign in (1, -1, 1):  # codes at one end can hide those at the other
            rest = ~np.isin(distinct, codes)
            codes += _codes_at_the_top(sign * distinct[rest][::sign], counts[rest][::sign], sign)
    codes += [0.0] * _zero_is_apart(values[~np.isin(values, codes)] if codes else values)
    if not codes:
        return []
    coded = np.isin(values, codes)
    rest = values[~coded]
    shown = [plain(code) for code in sorted(codes)]
    text = (
        f"{name!r} is {listing(shown)} in {coded.sum():,} row(s), and otherwise between "
        f"{np.nanmin(rest):g} and {np.nanmax(rest):g}. If that is a code for missing, "
        f"pass na_values={{{name!r}: {shown}}}."
    )
    return [Note(text, "missing-code", tuple(shown))]


def coded_cells(notes: Iterable[Note]) -> list[Hashable]:
    """The cells that a column's notes suspect of meaning missing."""
    suspecting = (note for note in notes if note.code in ("missing-code", "missing-mark"))
    return [cell for note in suspecting for cell in note.about]


def row_name_notes(names: Iterable[str]) -> list[Note]:
    """For the heading that pandas or R's readr gives a file's column of row names."""
    notes = []
    for name in sorted({"Unnamed: 0", "...1"}.intersection(names)):
        text = (
            f"{name!r} looks like the row names of a file, but is a covariate. If the file was "
            "sorted, it can distort every estimate. Read it with index_col=0, or rename the column."
        )
        notes.append(Note(text, "row-names"))
    return notes


def event_notes(name: str, levels: Sequence[Hashable]) -> list[Note]:
    """For an outcome whose event was not named, and is its second level."""
    other, event = levels
    words = (re.sub(r"^\d+[-.:=) ]+", "", str(level).strip().casefold()) for level in levels)
    if [_OPPOSITES.fullmatch(word) is not None for word in words] == [False, True]:
        text = (
            f"The event is {name} = {event!r}, because it is the second level, so every odds ratio "
            f"is for that. Pass event={other!r} for the opposite, or event={event!r} to confirm."
        )
        return [Note(text, "event-reversed")]
    if tuple(map(str, levels)) == ("1", "2"):
        return [
            Note(
                f"{name!r} is coded 1 and 2, and the event is 2. If 1 means yes, pass event=1.",
                "event-is-2",
            )
        ]
    return []
