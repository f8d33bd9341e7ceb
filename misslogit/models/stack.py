"""Stacking: a convex combination of methods, weighted by out-of-sample log loss."""

import copy
import dataclasses
from collections.abc import Iterable, Mapping

import numpy as np

from misslogit.arrays import Array
from misslogit.data.dataset import Dataset
from misslogit.exceptions import MissLogitError
from misslogit.inference.control import Control
from misslogit.inference.specification import Method, Specification
from misslogit.joint.problem import Problem
from misslogit.models.base import MissLogit
from misslogit.models.flexible import ADDITIVE, BOOSTED, flexible_fits
from misslogit.models.folds import CrossFit, cross_fit, fold_count, make_folds
from misslogit.models.mean import fit_ridge_mean
from misslogit.models.options import MethodChoice, Options, named_methods
from misslogit.models.pattern import PatternOptions
from misslogit.models.shrinking import shrink
from misslogit.numerics.linear import weighted_gram
from misslogit.numerics.newton import Evaluated, maximise
from misslogit.rendering.notes import Kind, Note, distinct
from misslogit.results.predictive.stack import StackedFit, StackedResults
from misslogit.storage.records import record

_JOINT, _MEAN, _FOREST = (
    f"PbP shrunk to {k}" for k in ("joint model", "mean imputation", "forest MICE")
)
# The forest is the safest in a small sample, and the non-linear candidates must earn their place.
# Any other candidate gets one row.
_PRIOR_ROWS = {_FOREST: 2.0, ADDITIVE: 0.5, BOOSTED: 0.5}
_LIGHT_RIDGE = 0.1  # of the strength that the marginal likelihood chooses
_ROWS_PER_COLUMN = 5
_SAEM_CELLS = 2e6  # incomplete rows × design columns × incomplete variables
_EM_CELLS = 1e9
_SHARED_NOTES = Kind.SEPARATION, Kind.ALIASING, Kind.CONVERGENCE  # which hold for the whole stack


def stacking_weights(likelihoods: Array, prior: Array, rows: Array | None = None) -> Array:
    """Maximise Σᵢ log Σₖ wₖ pᵢₖ + Σₖ aₖ log wₖ over the simplex, for rows × candidates.

    ``rows`` weights the first sum. The second is a Dirichlet prior worth aₖ rows. It holds the
    weights until the data can tell the candidates apart, which is what steadies a small sample.
    """
    rows = np.ones(len(likelihoods)) if rows is None else rows
    total = rows.sum() + prior.sum()  # the multiplier of the constraint, which is known

    def evaluate(weights: Array) -> Evaluated:
        if weights.min() <= 0:
            return Evaluated(-np.inf, weights, np.diag(weights))
        mixture = likelihoods @ weights
        ratios = likelihoods / mixture[:, None]
        return Evaluated(
            rows @ np.log(mixture) + prior @ np.log(weights) - total * weights.sum(),
            rows @ ratios + prior / weights - total,
            weighted_gram(ratios, rows) + np.diag(prior / weights**2),
        )

    weights = maximise(evaluate, prior / prior.sum()).point
    return weights / weights.sum()


@record("stack_options", kw_only=True)
class StackedOptions(Options):
    name = "stack"
    needs_people = True

    candidates: Iterable[MethodChoice] | Mapping[str, MethodChoice] | None = None

    def checked(self) -> dict[str, object]:
        named = None if self.candidates is None else copy.deepcopy(named_methods(self.candidates))
        return super().checked() | {"candidates": named}

    def check(self, data: Dataset) -> None:
        for method in named_methods(self.candidates).values() if self.candidates else ():
            self.inner(method, "candidates").check(data)

    def resolved(self, spec: Specification, control: Control) -> Method:
        """Each candidate chooses its own ridge, which the default ones do unasked."""
        default = self.penalty == "auto" and not self.candidates
        return dataclasses.replace(self, penalty=None) if default else self

    @property
    def has_sandwich(self) -> bool:
        return False

    def overfits(self, data: Dataset) -> bool:
        return True

    def _default_candidates(
        self, data: Dataset, control: Control
    ) -> tuple[dict[str, MethodChoice], list[Note]]:
        notes = []

        def ridge(indicators: bool) -> float:
            return float(
                fit_ridge_mean(data, self.link, indicators, Control(control.rng)).penalty or 0
            )

        # Imputing means flattens the slopes, so the ridge that suits it overstates what a model
        # of the complete data needs, unless the columns are many for the rows. The forest
        # needs less still, because its imputations shrink the slopes already.
        plain = ridge(False)
        crowding = min(_ROWS_PER_COLUMN * len(data.design.labels) / len(data.y), 1)
        strength = self.penalty if isinstance(self.penalty, float) else max(plain * crowding, 0.3)
        incomplete, bases = int(data.incomplete.sum()), {}
        sampled = bool(Problem.build(data, self.link, 1.0).obstacles)
        work = np.sum(~data.is_complete(data.values)) * len(data.design.labels) * incomplete
        if work <= (_SAEM_CELLS if sampled else _EM_CELLS):
            bases[_JOINT] = {"method": "saem", "penalty": strength}
        else:
            notes.append(
                Note(
                    "The joint model was left out, being too slow for data of this size.",
                    "joint-left-out",
                )
            )
        # Averaging with the others shrinks this candidate already. With a light ridge it keeps
        # what they flatten or lack: a few strong columns, and the indicators.
        bases[_MEAN] = {
            "method": "mean",
            "indicators": True,
            "penalty": self.penalty or _LIGHT_RIDGE * ridge(True),
        }
        bases[_FOREST] = {
            "method": "mice",
            "imputer": "rf",
            "n_imputations": 6 if incomplete <= 10 and len(data.y) <= 100_000 else 3,
            "n_iter": 3,
            "penalty": self.penalty or max(plain * crowding**3, 0.03),
        }
        shrunk: dict[str, MethodChoice] = {
            k: {"method": "pbp", "shrink_to": v} for k, v in bases.items()
        }
        return shrunk, notes

    def fit(self, spec: Specification, control: Control) -> StackedFit:
        data = spec.data
        notes: list[Note] = []
        if self.candidates:
            methods = named_methods(self.candidates)
        else:
            methods, notes = self._default_candidates(data, control)
        models = {name: self.inner(method, "candidates") for name, method in methods.items()}
        # A shrunk candidate needs only its base cross-fitted; its departures have a closed form.
        anchors = [
            (m.base if isinstance(m, PatternOptions) else None) or m for m in models.values()
        ]
        fits: dict[str, CrossFit] = {}
        folds = make_folds(data, control.rng)
        found = cross_fit([Specification(data, anchor) for anchor in anchors], folds, control)
        for (name, model), anchor, fit in zip(models.items(), anchors, found, strict=True):
            if isinstance(fit, MissLogitError):
                if all(isinstance(other, MissLogitError) for other in found):
                    raise fit
                notes.append(
                    Note(
                        f"The candidate {name!r} failed, and was left out. {fit}",
                        "candidate-failed",
                    )
                )
                continue
            fits[name] = (
                fit
                if anchor is model
                else shrink(Specification(data, model), fit.fit.guessing(), fit.held_out, True)
            )
            shared = (n for n in fit.fit.notes if n.kind in _SHARED_NOTES or n.code == "collinear")
            notes = [*distinct([*notes, *shared])]
        if not self.candidates:
            fits |= flexible_fits(spec, folds, control)
        y = data.y[:, None]
        chances = np.column_stack([fit.held_out for fit in fits.values()])
        likelihoods = np.maximum(np.where(y == 1, chances, 1 - chances), 1e-12)
        weights = stacking_weights(
            likelihoods, np.array([_PRIOR_ROWS.get(name, 1.0) for name in fits]), data.weights
        )
        likelihoods = np.column_stack([likelihoods, likelihoods @ weights])
        scores = np.column_stack(
            [
                np.average(loss, 0, data.weights)
                for loss in (-np.log(likelihoods), (1 - likelihoods) ** 2)
            ]
        )
        return StackedFit(
            spec,
            all(fit.fit.converged for fit in fits.values()),
            tuple(notes),
            {name: fit.fit for name, fit in fits.items()},
            weights,
            scores,
            fold_count(data),
        )


class StackedLogit(MissLogit[StackedResults], options=StackedOptions):
    """A weighted average of several methods' predictions (``method="stack"``).

    The weights minimise the cross-validated log loss. A stack is for prediction when you do not
    know why values are missing. It has no coefficients.

    Parameters
    ----------
    endog : array_like
        The binary outcome. Rows where it is missing are dropped.
    exog : DataFrame or array_like
        The covariates, with NaN where a value is missing. No intercept is added. To give a formula
        instead of these two, call ``from_formula``, which takes the same options.
    candidates : list or dict, optional
        The methods to combine, each a name or a dict such as ``{"method": "em", "penalty": 1.0}``.
        A dict of them gives them your own names. The default has three pattern-by-pattern models,
        which are shrunk toward a joint model, mean imputation and multiple imputation by random
        forests, and also additive splines and boosted trees.
    link : {"logit", "probit"}, default "logit"
        The link function. Odds ratios need the logit.
    penalty : {"firth", "auto"} or float, optional
        The penalty of the candidates that do not set their own. Without one, the default candidates
        get a ridge that is chosen from the data.
    na_values, event, subset, offset, freq_weights, groups, time, survey, labels : optional
        The codes for a missing value, the level that is the event, the rows to analyse, an offset,
        counts of rows, clusters, the order of visits, a survey's design, and names in print.
        ``from_formula`` describes each.

    See Also
    --------
    misslogit.results.StackedResults : What ``fit`` returns.
    misslogit.diagnostics.cross_validate : Compare methods instead of combining them.

    Examples
    --------
    >>> from misslogit import StackedLogit, datasets
    >>> data = datasets.load_nhanes()
    >>> model = StackedLogit.from_formula("diabetes ~ age + bmi", data, candidates=["mean", "pbp"])
    >>> model.fit(rng=0).predict({"age": 62, "bmi": 31.5}).round(2)
    0    0.22
    dtype: float64
    """
