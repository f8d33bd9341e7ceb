import doctest

import misslogit

project = "misslogit"
author = "The misslogit developers"
copyright = "2026, the misslogit developers"
release = misslogit.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.doctest", "sphinx.ext.napoleon"]
exclude_patterns = ["_build", "**.ipynb_checkpoints"]
html_theme = "furo"
html_title = "misslogit"
html_static_path = ["_static"]
html_css_files = ["tables.css"]

autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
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
