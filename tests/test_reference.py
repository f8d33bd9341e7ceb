"""Every public object has a docstring that a user can work from, and a page in the manual."""

import ast
import builtins
import doctest
import importlib
import inspect
import re
import typing
from pathlib import Path

import pytest

import misslogit
from misslogit.exceptions import OptionError
from misslogit.models.options import Options, option_parameters
from tests.released.surface import MODULES

IGNORED = {
    "ES01",  # one sentence is often enough
    "SA01",  # See Also is for where it helps
}
# A property is read and not called, and so is described by a noun, with no sections.
IGNORED_FOR_PROPERTIES = {"EX01", "RT01"}
# Results and errors are made by the package, so their constructors are not public.
IGNORED_FOR_PRODUCTS = {"PR01"}
BUILT_BY_USERS = ("Logit", "Classifier", "Scenario", "Survey")


def is_ours(value):
    return str(getattr(value, "__module__", "")).split(".")[0] == "misslogit"


def exported():
    for module in (importlib.import_module(f"misslogit{suffix}") for suffix in MODULES):
        for name in module.__all__:
            if callable(value := getattr(module, name)):
                yield f"{module.__name__}.{name}", value


def members(cls):
    """Our own public methods and properties, each named after the class that defines it."""
    for name, member in inspect.getmembers_static(cls):
        function = getattr(member, "fget", None) or getattr(member, "__func__", member)
        if name.startswith("_") or not (inspect.isfunction(function) and is_ours(function)):
            continue
        if function.__annotations__.get("return") is not typing.NoReturn:  # it only refuses
            yield f"{function.__module__}.{function.__qualname__}", getattr(cls, name)


EXPORTED = dict(exported())
PUBLIC = EXPORTED | {
    path: member
    for cls in filter(inspect.isclass, EXPORTED.values())
    for path, member in members(cls)
}


def undefined_names(docstring):
    """What an example uses but does not import: doctest would take it from the module."""
    examples = doctest.DocTestParser().get_examples(docstring)
    used, known = set(), set(dir(builtins))
    for node in ast.walk(ast.parse("".join(example.source for example in examples))):
        if isinstance(node, ast.Name):
            (used if isinstance(node.ctx, ast.Load) else known).add(node.id)
        elif isinstance(node, ast.alias):
            known.add(node.asname or node.name)
        elif isinstance(node, ast.arg):
            known.add(node.arg)
        elif isinstance(node, ast.ExceptHandler):
            known.add(node.name)
    return used - known


def faults(path, value):
    from numpydoc.validate import validate

    ignored, docstring = set(IGNORED), value.__doc__ or ""
    if isinstance(value, property):
        ignored |= IGNORED_FOR_PROPERTIES
    elif inspect.isclass(value) and not value.__name__.endswith(BUILT_BY_USERS):
        ignored |= IGNORED_FOR_PRODUCTS
    found = dict(validate(path)["errors"])
    if not isinstance(value, property) and (">>> " not in docstring or "+SKIP" in docstring):
        found["no example that runs"] = ""
    if names := undefined_names(docstring):
        found["not imported"] = ", ".join(sorted(names))
    return {code: message for code, message in found.items() if code not in ignored}


@pytest.mark.slow
@pytest.mark.parametrize("path", PUBLIC)
def test_the_docstring_is_complete(path):
    assert not faults(path, PUBLIC[path])


def test_the_defaults_that_are_described_are_the_real_ones():
    for path, value in PUBLIC.items():
        for name, text in re.findall(r"(?m)^ *(\w+) : .*, default (.+)$", value.__doc__):
            real = inspect.signature(value).parameters[name].default
            assert repr(real).replace("'", '"') == text, f"{path}: {name}"


def test_methods_and_properties_are_discovered():
    names = {path.rpartition(".")[2] for path in PUBLIC}
    assert {"from_formula", "fit", "t_test", "params", "as_latex", "predict_proba"} <= names


def bare(x):
    """Double a number."""
    return 2 * x


def careless(x):
    """Double a number.

    Parameters
    ----------
    y : float
        The number.

    Returns
    -------
    float
        Its double.

    Examples
    --------
    >>> careless(1)
    2
    """
    return 2 * x


@pytest.mark.slow
def test_the_check_sees_what_a_docstring_lacks():
    assert set(faults(f"{__name__}.bare", bare)) == {"PR01", "RT01", "EX01", "no example that runs"}
    assert set(faults(f"{__name__}.careless", careless)) == {"PR01", "PR02", "not imported"}


def test_whatever_is_returned_is_public():
    for path, value in PUBLIC.items():
        returned = getattr(getattr(value, "fget", value), "__annotations__", {}).get("return")
        for cls in filter(inspect.isclass, (returned, *typing.get_args(returned))):
            assert not is_ours(cls) or cls in EXPORTED.values(), path


def test_from_formula_shows_every_option_with_its_default():
    from_formula = misslogit.MissLogit.from_formula
    shown, shared = inspect.signature(from_formula).parameters, option_parameters(Options)
    assert all(shown[option.name].default == option.default for option in shared)
    entries = from_formula.__doc__.partition("**options")[2].split('- "')
    for name in (name for name in misslogit.__all__ if re.fullmatch("(?!Miss).*Logit", name)):
        entry = "".join(entry for entry in entries if f"`{name}`" in entry)
        own = inspect.signature(getattr(misslogit, name)).parameters.values()
        expected = [
            f"{p.name}={p.default!r}".replace("'", '"')
            for p in own
            if p.kind is p.KEYWORD_ONLY and p.name not in shown
        ]
        assert re.findall(r"``(\w+=.*?)``", entry.partition("\n\n")[0]) == expected, name


def test_fit_shows_its_options_and_explains_any_other(frame):
    model = misslogit.MissLogit.from_formula("y ~ a", frame)
    assert "**" not in str(inspect.signature(model.fit))
    with pytest.raises(OptionError, match="Did you mean 'n_jobs'"):
        model.fit(n_job=2)


def test_the_index_lists_every_public_object_once():
    listed, module = [], None
    for line in (Path(__file__).parents[1] / "docs" / "api.rst").read_text().splitlines():
        if line.startswith((".. module::", ".. currentmodule::")):
            module = line.split()[-1]
        elif re.fullmatch(r"   \w+", line):
            listed.append(f"{module}.{line.strip()}")
    assert sorted(listed) == sorted(EXPORTED)
