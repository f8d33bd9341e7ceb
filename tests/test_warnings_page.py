"""Every note has a known code, and the manual explains each that is warned about."""

import ast
import re
from pathlib import Path

from misslogit.rendering.notes import KINDS, Note

ROOT = Path(__file__).parents[1]
SOURCES = [path for path in (ROOT / "misslogit").rglob("*.py") if path.name != "notes.py"]
NODES = [node for path in SOURCES for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))]


def texts(nodes):
    return {n.value for n in nodes if isinstance(n, ast.Constant) and isinstance(n.value, str)}


def test_every_code_is_known_and_is_used():
    calls = [
        n for n in NODES if isinstance(n, ast.Call) and ast.unparse(n.func) in ("Note", "warn")
    ]
    assert len(calls) > 50
    assert texts(part for call in calls for part in ast.walk(call.args[1])) <= set(KINDS)
    assert set(KINDS) <= texts(NODES)


def test_the_manual_has_every_warning_and_no_other():
    page = (ROOT / "docs/warnings.rst").read_text(encoding="utf-8")
    headings = "\n".join(line for line in page.splitlines() if line.startswith("``"))
    loud = {code for code in KINDS if Note("", code).is_loud}
    assert set(re.findall("``([a-z0-9-]+)``", headings)) == loud
