"""Keeping users' text as text in formats that would read it as markup or as a formula."""

import html
import re
import unicodedata

_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"  # the rest look Latin, and LaTeX has no name for them


def _greek(letter: str) -> str:
    name = unicodedata.name(letter).split()[-1].replace("LAMDA", "LAMBDA").lower()
    return "\\" + (name.capitalize() if letter.isupper() else name)


_SYMBOLS = {"≥": r"\geq", "≤": r"\leq", "−": "-", "≈": r"\approx", "≠": r"\neq"}
_SYMBOLS |= {sign: f"_{{{own}}}" for sign, own in zip("₊₀₁₂", "+012", strict=True)}
_SYMBOLS |= {letter: _greek(letter) for letter in _GREEK}
_LATEX = str.maketrans(
    {
        **{character: f"\\{character}" for character in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "^": r"\textasciicircum{}",
        "~": r"\textasciitilde{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "[": "{[}",  # after \\, a bracket would open an optional argument
        "]": "{]}",
        "*": "{*}",
        **{sign: f"${name}$" for sign, name in _SYMBOLS.items()},
    }
)


def latex(text: str) -> str:
    return " ".join(text.splitlines()).translate(_LATEX)


def markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]|~$#^@])", r"\\\1", html.escape(" ".join(text.splitlines()), False))


def office(text: str) -> str:
    """Word and Excel files cannot hold control characters, or what is no character in XML."""
    return re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]", "\ufffd", text)


def spreadsheet(text: str) -> str:
    """For CSV, which has no types: an apostrophe stops a spreadsheet from running the cell."""
    is_number = re.fullmatch(r"-\d+(\.\d+)?", text)
    return f"'{text}" if re.match(r"\s*[=+\-@]|[\t\r]", text) and not is_number else text
