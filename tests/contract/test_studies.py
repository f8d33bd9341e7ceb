"""The manual's table of which method takes which design is true."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from misslogit import Survey
from misslogit.exceptions import OptionError
from tests.helpers import blank, fit, make_frame

TABLE = pd.read_csv(Path(__file__).parents[2] / "docs/figures/designs.csv", index_col=0)
FRAME = make_frame().assign(site=np.arange(300) // 6, w=1.0)
REPLICATES = 1.0 + 0.5 * np.random.default_rng(0).choice([-1, 1], (50, 12))[FRAME["site"]]
DESIGNS = {
    "Clusters by groups=": {"groups": "site"},
    "A survey": {"survey": Survey(weights="w", psu="site")},
    "Replicate weights": {
        "survey": Survey(weights="w", replicates=REPLICATES, method="fay", rho=0.5)
    },
    "A random intercept": {"formula": "y ~ a + c + (1 | site)"},
    "Matched sets": {"formula": "y ~ a + c + strata(site)"},
    "An imputed outcome": {"impute_outcome": True, "data": FRAME.assign(y=blank(FRAME["y"]))},
    "Censored values": {
        "censored": {"c": (None, 2)},
        "data": FRAME.assign(c=FRAME["c"].where(FRAME["c"] > 2)),
    },
}


@pytest.mark.parametrize("method", TABLE.columns)
@pytest.mark.parametrize("design", TABLE.index)
def test_a_method_takes_a_design_or_refuses_it_by_name(design, method):
    options = {"formula": "y ~ a + c", "data": FRAME} | DESIGNS[design]
    if TABLE.loc[design, method] == "yes":
        assert fit(method, **options).converged
    else:
        with pytest.raises(OptionError, match=f"method='{method}' cannot"):
            fit(method, **options)
