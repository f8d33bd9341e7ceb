"""The names that a formula can use besides the data's columns."""

import builtins
import copy
import inspect
import pkgutil
from collections import ChainMap
from collections.abc import Mapping
from types import ModuleType

import numpy as np
import pandas as pd
import patsy
from scipy import special

from misslogit.data.formula.patsy_internals import BUILTINS, ExtendedBSpline
from misslogit.data.formula.r_terms import R_TERMS
from misslogit.storage.records import CallerObject, record


def _count(value: pd.Series) -> pd.Series:
    """Booleans as 0 and 1, so that they add up as in R. numpy would take + for "or"."""
    return value.astype(int) if pd.api.types.is_bool_dtype(getattr(value, "dtype", None)) else value


DEFAULTS: dict[str, object] = {
    **BUILTINS,
    **{name: getattr(np, name) for name in ("exp", "log", "log10", "log1p", "log2", "sqrt")},
    "bs": patsy.stateful_transform(ExtendedBSpline),
    **R_TERMS,
    "cbind": None,  # the outcome takes it apart
    "offset": BUILTINS["I"],
    "_count": _count,
    "np": np,
    "pd": pd,
}


@record("scope")
class Scope:
    """What a formula took from its caller."""

    constants: dict[str, object]
    imports: dict[str, str]  # "module", or "module:function"
    objects: tuple[CallerObject, ...]

    def __or__(self, other: "Scope") -> "Scope":
        objects = {each.name: each for each in (*self.objects, *other.objects)}
        return Scope(
            self.constants | other.constants, self.imports | other.imports, tuple(objects.values())
        )

    def namespace(self) -> dict[str, object]:
        imports = {name: pkgutil.resolve_name(path) for name, path in self.imports.items()}
        return {**DEFAULTS, **self.constants, **imports, **{o.name: o.value for o in self.objects}}


def caller_namespace() -> Mapping[str, object]:
    """The variables of the first caller outside this package."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] == "misslogit":
        frame = frame.f_back
    return {} if frame is None else ChainMap(dict(frame.f_locals), frame.f_globals)


def is_known(name: str, namespace: Mapping[str, object]) -> bool:
    return name in namespace or name in DEFAULTS or hasattr(builtins, name)


def _is_constant(value: object) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_constant, value))
    if isinstance(value, dict):
        return _is_constant(list(value.items()))
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind in "biufU"
    return value is None or isinstance(value, bool | int | float | str)


def _import_path(value: object) -> str | None:
    """Where to find a module, or one of numpy's or scipy's functions, in another process."""
    if isinstance(value, ModuleType):
        return value.__name__
    name = str(getattr(value, "__name__", ""))
    homes = (home for home in (np, special) if callable(value) and vars(home).get(name) is value)
    return next((f"{home.__name__}:{name}" for home in homes), None)


def capture(called: set[str], used: set[str], namespace: Mapping[str, object]) -> Scope:
    """Copy from the caller's namespace the names that the formula calls or otherwise uses."""
    constants, imports, objects = {}, {}, []
    for name in sorted((called | used) & set(namespace)):
        value = namespace[name]
        # A logger called log, math.log and patsy's own bs all give way to the defaults.
        if name in DEFAULTS and (
            value is DEFAULTS[name]
            or value is np.poly
            or (name in called and not callable(value))
            or str(getattr(value, "__module__", "")).split(".")[0] in ("math", "patsy")
        ):
            continue
        if path := _import_path(value):
            imports[name] = path
        elif _is_constant(value):
            constants[name] = copy.deepcopy(value)
        else:
            objects.append(CallerObject(name, value))
    return Scope(constants, imports, tuple(objects))
