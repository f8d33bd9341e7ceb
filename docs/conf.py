import csv
import doctest
import inspect
import re
import typing
from decimal import Decimal
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

import misslogit

project = "misslogit"
author = "The misslogit developers"
copyright = "2026, the misslogit developers"
release = misslogit.__version__

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.doctest",
    "sphinx.ext.napoleon",
]
exclude_patterns = ["_build", "_templates", "**.ipynb_checkpoints"]
templates_path = ["_templates"]
html_theme = "furo"
html_title = "misslogit"
html_static_path = ["_static"]
html_css_files = ["tables.css"]
html_math_renderer = "mathml"
smartquotes_action = "De"  # an option such as "logit" must keep its straight quotes

# The commit at which each table of evidence was measured, as in |random_worlds|.
with (Path(__file__).parent / "figures" / "commits.csv").open() as commits:
    rst_epilog = "\n".join(
        f".. |{row['table']}| replace:: commit {row['commit']}" for row in csv.DictReader(commits)
    )

add_module_names = False
autodoc_member_order = "groupwise"
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_param = False
toc_object_entries_show_parents = "hide"
doctest_default_flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
doctest_global_setup = """
import matplotlib, pandas as pd
matplotlib.use("Agg")
pd.set_option("display.width", 120, "display.max_columns", 20)
from misslogit import *
from misslogit.datasets import *
from misslogit.diagnostics import *
from misslogit.simulation import *
from misslogit.sklearn import *
"""

nb_execution_mode = "force"
nb_execution_raise_on_error = True
nb_execution_timeout = 600
nb_ipywidgets_js = {}  # its default scripts come from the network


def inline_math(writer, node):
    writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def displayed_math(writer, node):
    writer.body.append(writer.starttag(node, "div", CLASS="math"))
    writer.body.extend(convert(part, display="block") for part in node.astext().split("\n\n"))
    writer.body.append("</div>")
    raise nodes.SkipNode


def skip_member(app, what, name, member, skip, options):
    """Leave out what other packages document, and the methods that a result only refuses."""
    function = getattr(member, "fget", None) or getattr(member, "func", member)
    ours = str(getattr(function, "__module__", "")).startswith("misslogit")
    refuses = getattr(function, "__annotations__", {}).get("return") is typing.NoReturn
    return name.startswith("_") or not ours or refuses


def adjust_docstring(app, what, name, member, options, lines):
    if app.builder.name == "doctest":  # pytest runs these examples
        lines.clear()
    elif what == "property":  # napoleon would take the words before a colon for a type
        lines[:] = [*inspect.getdoc(member).splitlines(), ""]


class NearlyChecker(doctest.OutputChecker):
    """Imputations are drawn in single precision, so another processor moves the printed digits."""

    NUMBER = re.compile(r"-?\d+\.\d+(?:e[-+]\d+)?|\b\d{4}\b(?= +0\.\d{3}$)", re.MULTILINE)

    def check_output(self, want, got, optionflags):
        wanted, found = self.NUMBER.findall(want), self.NUMBER.findall(got)
        if len(wanted) == len(found):
            nearly = iter(a if self.near(a, b) else b for a, b in zip(wanted, found, strict=True))
            got = self.NUMBER.sub(lambda _: next(nearly), got)
        return super().check_output(want, got, optionflags)

    @staticmethod
    def near(wanted, found):
        last_place = 10.0 ** Decimal(wanted).as_tuple().exponent
        return abs(float(wanted) - float(found)) <= 0.05 * abs(float(wanted)) + 1.5 * last_place


def choose_checker(app):
    if app.builder.name == "doctest":
        doctest.OutputChecker = NearlyChecker  # Sphinx has no option for its checker


def setup(app):
    app.connect("builder-inited", choose_checker)
    app.connect("autodoc-skip-member", skip_member)
    app.connect("autodoc-process-docstring", adjust_docstring, priority=600)
    # A browser draws MathML with no script and no network.
    app.add_html_math_renderer("mathml", (inline_math, None), (displayed_math, None))
