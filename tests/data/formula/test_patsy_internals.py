"""If one of these fails, patsy has moved something that ``data/patsy_internals.py`` relies on."""

import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import pytest

import misslogit
from misslogit.data.formula.patsy_internals import BUILTINS, ExtendedBSpline, Prototype, memorise

X = pd.Series([1.0, 2.0, 4.0, 7.0, 11.0])


def test_the_builtins_are_listed():
    assert {"C", "I", "Q", "Treatment", "center", "cr"} <= set(BUILTINS)


def test_a_factor_still_memorises_in_passes():
    evaluate = memorise("center(center(x) ** 2)", BUILTINS, lambda: {"x": X})
    expected = (X[:2] - 5) ** 2 - ((X - 5) ** 2).mean()
    np.testing.assert_allclose(evaluate({"x": X[:2]}).data, expected)


def test_what_c_returns_can_still_be_opened():
    found = memorise("C(x, Sum, [2, 1])", BUILTINS, dict)({"x": X})
    assert (found.boxed, found.contrast, found.levels) == (True, patsy.Sum, [2, 1])
    assert found.data is X


def test_the_spline_class_can_still_be_extended():
    ours = patsy.stateful_transform(ExtendedBSpline)
    np.testing.assert_allclose(ours(X, df=4), patsy.bs(X, df=4), atol=1e-12)


def test_a_prototype_still_passes_for_a_factor():
    prototype = Prototype(0, "g", 1, ["a", "b"], None)
    terms = [patsy.Term([]), patsy.Term([prototype])]
    info = patsy.design_matrix_builders([terms], lambda: iter([{}]), patsy.EvalEnvironment([{}]))
    assert info[0].column_names == ["Intercept", "g[T.b]"]
    with pytest.raises(patsy.PatsyError, match="not found"):
        Prototype(0, "g", 1, ["a", "b"], patsy.Treatment("c")).check_contrast()


def test_no_other_module_reaches_into_patsy_or_joblib():
    reach = re.compile(r"(patsy|joblib)\.(?!py\b)(\w+)")
    for file in Path(misslogit.__file__).parent.rglob("*.py"):
        for library, name in reach.findall(file.read_text(encoding="utf-8")):
            home = {"patsy": "patsy_internals.py", "joblib": "tasks.py"}[library]
            assert file.name == home or name in sys.modules[library].__all__, (file.name, name)
