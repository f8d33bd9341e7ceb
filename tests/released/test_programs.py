"""A user's program gives what it gave with the release that it was written against."""

import importlib
from pathlib import Path

import pytest
from matplotlib import pyplot

# Draws may change within their Monte Carlo error. Everything else is deterministic.
SAMPLED = ("mice", "MICE", "saem", "SAEM", "pooled", "copies", "tipping", "ampute", "validation")


@pytest.mark.parametrize(
    "output", sorted(Path(__file__).parent.glob("*.txt")), ids=lambda p: p.stem
)
def test_a_released_program_gives_the_released_numbers(output):
    found = dict(importlib.import_module(f"tests.released.program_{output.stem}").run())
    pyplot.close("all")
    for name, _, values in (line.partition(":") for line in output.read_text().splitlines()):
        tolerance = 0.04 if name.startswith(SAMPLED) and not name.endswith("rows") else 1e-4
        assert found[name] == pytest.approx([*map(float, values.split())], rel=tolerance), name
