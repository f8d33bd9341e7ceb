"""A user's program gives what it gave with the release that it was written against."""

from pathlib import Path

import pytest
from matplotlib import pyplot

from tests.released.script import run

# Draws may change within their Monte Carlo error. Everything else is deterministic.
SAMPLED = ("mice", "MICE", "saem", "SAEM", "pooled", "copies", "tipping", "ampute", "validation")


def test_the_released_program_gives_the_released_numbers():
    lines = Path(__file__).with_name("c3a2543.txt").read_text().splitlines()
    found = dict(run())
    pyplot.close("all")
    for name, _, values in (line.partition(":") for line in lines):
        tolerance = 0.04 if name.startswith(SAMPLED) and not name.endswith("rows") else 1e-4
        assert found[name] == pytest.approx([*map(float, values.split())], rel=tolerance), name
