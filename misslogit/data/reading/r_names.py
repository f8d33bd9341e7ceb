"""Column names that R allows and Python does not, such as ``bdi.2m``, within a formula or query."""

import keyword
import re
from collections.abc import Callable, Collection

STRING = r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""
_DOTTED = r"(?<![\w.@)\]])(?:[^\W\d]\w*\.|\.[^\W\d])[\w.]*"
_DISGUISED = r"\b_R_((?:[0-9a-f]{2})+)_\b"


def outside_strings(pattern: str, replace: Callable[[str], str], text: str) -> str:
    """Like re.sub with a function, leaving string literals alone."""
    return re.sub(f"({pattern})|{STRING}", lambda m: replace(m[1]) if m[1] else m[0], text)


def disguised(name: str) -> str:
    """Any name as a Python identifier."""
    return f"_R_{name.encode(errors='surrogatepass').hex()}_"


def revealed(text: str) -> str:
    return re.sub(_DISGUISED, lambda m: bytes.fromhex(m[1]).decode(errors="surrogatepass"), text)


def with_disguises(text: str, columns: Collection[str]) -> str:
    """With each column disguised whose dots Python would not read as attributes."""

    def replace(name: str) -> str:
        legal = all(part.isidentifier() and not keyword.iskeyword(part) for part in name.split("."))
        parts = name.split(".")
        for end in range(len(parts), 1, -1) if not legal else ():
            if (start := ".".join(parts[:end])) in columns:  # the rest may be a method
                return ".".join([disguised(start), *parts[end:]])
        return name

    return outside_strings(_DOTTED, replace, text)
