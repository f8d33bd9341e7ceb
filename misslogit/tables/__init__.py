"""Tables and a methods paragraph for a paper."""

from misslogit.rendering.paper import PaperTable
from misslogit.tables.appendix import Supplement, supplement
from misslogit.tables.characteristics import baseline
from misslogit.tables.equations import equation
from misslogit.tables.methods import methods_text
from misslogit.tables.ratios import odds_ratios

__all__ = [
    "PaperTable",
    "Supplement",
    "baseline",
    "equation",
    "methods_text",
    "odds_ratios",
    "supplement",
]
