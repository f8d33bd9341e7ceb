"""What the options of every method share, and the choice of a method by name."""

import dataclasses
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar

from misslogit.data.assembly import Reading, read_formula
from misslogit.data.dataset import Dataset
from misslogit.data.options import check_choice, is_number
from misslogit.data.reading.frames import suggestion
from misslogit.exceptions import OptionError
from misslogit.inference.control import Control
from misslogit.inference.specification import Method, Specification
from misslogit.models.labels import expand_label
from misslogit.models.ridge import chosen_ridge
from misslogit.outcome.links import LINKS
from misslogit.outcome.model import Penalty
from misslogit.rendering.text import listing

# A name, a paper's label, or a dict {"method": ..., ...} with options.
MethodChoice = str | Mapping[str, object]

METHODS: dict[str, tuple[type["Options"], Callable[[Specification], object]]] = {}

# The fields of Reading that are options of every model.
READING_OPTIONS = (
    "na_values",
    "event",
    "subset",
    "offset",
    "freq_weights",
    "groups",
    "time",
    "survey",
    "labels",
)

_MICE_ONLY = ("impute_outcome", "censored")

# What the options of R, statsmodels and scikit-learn are called here.
_OURS = {
    "m": "n_imputations=",
    "maxit": "n_iter=",
    "seed": "fit(rng=...)",
    "random_state": "fit(rng=...)",
    "rng": "fit(rng=...)",
    "weights": "freq_weights= for counts of rows, or survey=Survey(...) for sampling weights",
    "cluster": "groups=",
    "family": "link=",
}
_OURS |= {"sample_weight": _OURS["weights"], "var_weights": _OURS["weights"]}


def _check_penalty(penalty: object) -> Penalty:
    if penalty is None or (isinstance(penalty, str) and penalty in ("firth", "auto")):
        return penalty
    if not is_number(penalty) or penalty < 0:
        raise OptionError(
            "penalty must be None, 'firth', 'auto' or a non-negative ridge strength, not "
            f"{penalty!r}."
        )
    return float(penalty) or None


class Options(Method):
    """A method's options, as keyword-only fields of a record. They are checked when it is made."""

    # Whether it needs a row for each person even if nothing is missing, as for folds or draws.
    needs_people: ClassVar[bool] = False

    def __post_init__(self) -> None:
        for name, value in self.checked().items():
            object.__setattr__(self, name, value)

    def checked(self) -> dict[str, object]:
        """Refuse what is invalid, and return private copies of the rest in a standard form."""
        return {
            "link": check_choice("link", self.link, LINKS),
            "penalty": _check_penalty(self.penalty),
        }

    def check(self, data: Dataset) -> None:
        pass

    def resolved(self, spec: Specification, control: Control) -> Method:
        if self.penalty != "auto":
            return self
        return dataclasses.replace(self, penalty=chosen_ridge(spec, control))

    def model(self, spec: Specification) -> object:
        return METHODS[self.name][1](spec)

    def reading(self, asked: Reading) -> Reading:
        """How the data are to be read for this method."""
        return dataclasses.replace(
            asked, complete_only=self.complete_only, needs_people=self.needs_people
        )

    @property
    def has_sandwich(self) -> bool:
        return True

    def overfits(self, data: Dataset) -> bool:
        """Whether its predictions for its own training rows are too good to build on."""
        return False

    def inner(self, method: MethodChoice, option: str) -> "Options":
        """Another method for the same data. It takes this link, and this penalty by default."""
        cls, options = resolve_method(method)
        if cls.complete_only:
            raise OptionError(
                f"{option} needs a method that predicts for incomplete rows, not 'cc'."
            )
        if shared := {"link", "auxiliary", "derived", *_MICE_ONLY, *READING_OPTIONS} & set(options):
            raise OptionError(
                f"A method in {option} cannot have its own {listing(sorted(shared))}."
            )
        return read_options(cls, {"link": self.link, "penalty": self.penalty} | options)[0]


def option_parameters(cls: type) -> list[inspect.Parameter]:
    """Every option of a method: its own, then those of all methods."""
    shared = inspect.signature(Method).parameters
    reading = inspect.signature(Reading).parameters
    own = [p for name, p in inspect.signature(cls).parameters.items() if name not in shared]
    return [*own, *shared.values(), *(reading[name] for name in READING_OPTIONS)]


def refuse_unknown(given: Iterable[str], owner: str, known: list[str]) -> None:
    for name in given:
        if name in _MICE_ONLY and name not in known and owner.startswith("method="):
            raise OptionError(f"{owner} cannot take {name}=, which needs method='mice'.")
        if name not in known:
            hint = suggestion(name, known)
            if name in _OURS:
                raise OptionError(f"{owner} has no option {name!r}. Here that is {_OURS[name]}.")
            raise OptionError(
                f"{owner} has no option {name!r}. {hint + ' ' if hint.endswith('?') else ''}"
                f"Its options are {', '.join(known)}."
            )


def read_options(
    cls: type[Options], given: Mapping[str, Any], owner: str | None = None
) -> tuple[Options, Reading]:
    """The caller's keywords as a method and a way of reading its data."""
    refuse_unknown(given, owner or f"method={cls.name!r}", [p.name for p in option_parameters(cls)])
    options = cls(**{name: value for name, value in given.items() if name not in READING_OPTIONS})
    asked = Reading(**{name: value for name, value in given.items() if name in READING_OPTIONS})
    return options, options.reading(asked)


def resolve_method(method: MethodChoice) -> tuple[type[Options], dict[str, object]]:
    """The class of a method, and the options that the choice gives it."""
    options: dict[str, object] = dict(method) if isinstance(method, Mapping) else {"method": method}
    label = options.pop("method", None)
    name, implied = expand_label(label) if isinstance(label, str) else (None, {})
    if name is None or name not in METHODS:
        raise OptionError(
            f"Unknown method {label!r}. The methods are {listing(map(repr, sorted(METHODS)))}, "
            "or a label such as 'Mean.IMP.M' or 'MICE.RF.10.Y.IMP'."
        )
    return METHODS[name][0], implied | options


def named_methods(methods: Any) -> dict[str, MethodChoice]:
    """Check a list of methods, or a dict of them by name, before any is fitted."""
    if not isinstance(methods, Mapping):
        listed = [methods] if isinstance(methods, str) else list(methods)
        methods = {_method_name(method): method for method in listed}
        if len(methods) < len(listed):
            raise OptionError("A method is listed twice.")
    if not methods or "method" in methods:
        raise OptionError("Give a list of methods, or a dict from your own names to methods.")
    for method in methods.values():
        cls, options = resolve_method(method)
        refuse_unknown(options, f"method={cls.name!r}", [p.name for p in option_parameters(cls)])
    return {str(name): method for name, method in methods.items()}


def _method_name(method: MethodChoice) -> str:
    if not isinstance(method, Mapping):
        return str(method)
    options = ", ".join(f"{key}={value!r}" for key, value in method.items() if key != "method")
    return f"{method.get('method')}({options})" if options else str(method.get("method"))


def specify(
    method: MethodChoice,
    formula: str,
    data: object,
    namespace: Mapping[str, object],
    *,
    needs_people: bool = False,
    **defaults: object,
) -> Specification:
    """A method applied to a formula and a table. Its own options override ``defaults``."""
    cls, chosen = resolve_method(method)
    options, reading = read_options(cls, defaults | chosen)
    reading = dataclasses.replace(reading, needs_people=needs_people or reading.needs_people)
    dataset = read_formula(formula, data, namespace, reading)
    options.check(dataset)
    return Specification(dataset, options)
