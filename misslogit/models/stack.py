"""Stacking: a convex combination of methods, weighted by out-of-sample log loss."""

import copy
from typing import Any

import numpy as np

from misslogit._notes import Note
from misslogit._records import Array
from misslogit.exceptions import MissLogitError
from misslogit.joint.problem import Problem
from misslogit.models.base import MissLogit, named_methods
from misslogit.models.control import Control
from misslogit.models.folds import CrossFit, cross_fit, fold_count
from misslogit.models.mean import MeanImputeLogit
from misslogit.models.shrinking import shrink
from misslogit.results.stack import StackedResults

_PRIOR_ROWS = 1.0  # for each candidate
_SAEM_CELLS = 2e6  # incomplete rows × design columns × incomplete variables
_EM_CELLS = 1e9
_SHARED_NOTES = ("separation", "aliasing", "collinearity", "convergence")


def stacking_weights(likelihoods: Array) -> Array:
    """Maximise Σᵢ log Σₖ wₖ pᵢₖ + Σₖ log wₖ over the simplex, for rows × candidates.

    The second sum is a Dirichlet prior. It keeps the weights near equal until the data can
    tell the candidates apart, which is what steadies a small sample.
    """
    n, count = likelihoods.shape
    weights = np.full(count, 1 / count)
    for _ in range(1000):  # Newton's method; the multiplier of the constraint is known
        ratios = likelihoods / (likelihoods @ weights)[:, None]
        gradient = ratios.sum(axis=0) + _PRIOR_ROWS / weights - (n + count * _PRIOR_ROWS)
        step = np.linalg.solve(ratios.T @ ratios + np.diag(_PRIOR_ROWS / weights**2), gradient)
        decrement = np.sqrt(gradient @ step)
        weights = weights + step / (1 + decrement)  # safe, as the objective is self-concordant
        if decrement < 1e-9:
            break
    return weights / weights.sum()


class StackedLogit(MissLogit[StackedResults], method="stack"):
    """Average the probabilities of several methods, weighted by their out-of-sample log loss.

    It is for prediction when the mechanism is unknown, and has no coefficients. It is an
    extension of the paper's methods.

    Parameters
    ----------
    candidates : list or dict, optional
        Methods, each a name, a label or a dict such as ``{"method": "em", "penalty": 1.0}``. A
        dict of them gives them your own names. The default is shrunk pattern-by-pattern over a
        ridge joint model, ridge mean imputation and forest MICE, sized to the data.
    **options
        Those of :class:`MissLogit`. ``penalty`` is the candidates'; the default candidates
        otherwise get a ridge chosen by marginal likelihood.
    """

    def __init__(
        self, endog: Any, exog: Any = None, *, candidates: Any = None, **options: Any
    ) -> None:
        named = None if candidates is None else copy.deepcopy(named_methods(candidates))
        self._options = {"candidates": named}
        super().__init__(endog, exog, **options)
        for method in (named or {}).values():
            self._inner_model(method, "candidates")

    @property
    def _has_sandwich(self) -> bool:
        return False

    @property
    def _overfits(self) -> bool:
        return True

    def _default_candidates(self, control: Control) -> tuple[dict[str, Any], list[Note]]:
        data, notes = self._data, []

        def ridge(indicators: bool) -> Any:
            model = MeanImputeLogit(data, indicators=indicators, link=self.link)
            return model._fit_with(Control(control.rng), "evidence")._penalty

        # Imputing means flattens the slopes, which overstates the ridge that a model of the
        # complete data needs. Its geometric mean with a unit ridge corrects for that.
        plain = ridge(False)
        strength = self.penalty if isinstance(self.penalty, float) else float(plain) ** 0.5
        incomplete, bases = int(data.incomplete.sum()), {}
        sampled = bool(Problem.build(data, self.link, 1.0).obstacles)
        work = np.sum(~data.is_complete(data.values)) * len(data.design.labels) * incomplete
        if work <= (_SAEM_CELLS if sampled else _EM_CELLS):
            bases["joint model"] = {"method": "saem" if sampled else "em", "penalty": strength}
        else:
            notes.append(
                Note("The joint model was left out, being too slow for data of this size.")
            )
        bases["mean imputation"] = {
            "method": "mean",
            "indicators": True,
            "penalty": self.penalty or ridge(True),
        }
        bases["forest MICE"] = {
            "method": "mice",
            "imputer": "rf",
            "n_imputations": 6 if incomplete <= 10 and len(data.y) <= 100_000 else 3,
            "n_iter": 3,
            "penalty": self.penalty or strength,
        }
        shrunk = {f"PbP shrunk to {k}": {"method": "pbp", "shrink_to": v} for k, v in bases.items()}
        return shrunk, notes

    def _fit(self, control: Control) -> StackedResults:
        methods, notes = self._options["candidates"], list[Note]()
        if methods is None:
            methods, notes = self._default_candidates(control)
        models = {name: self._inner_model(method, "candidates") for name, method in methods.items()}
        # A shrunk candidate needs only its base cross-fitted; its departures have a closed form.
        anchors = [getattr(model, "_base", None) or model for model in models.values()]
        fits: dict[str, CrossFit] = {}
        found = cross_fit(anchors, control)
        for (name, model), anchor, fit in zip(models.items(), anchors, found, strict=True):
            if isinstance(fit, MissLogitError):
                if all(isinstance(other, MissLogitError) for other in found):
                    raise fit
                notes.append(
                    Note(f"The candidate {name!r} failed, and was left out. {fit}", "warning")
                )
                continue
            fits[name] = fit if anchor is model else shrink(model, fit.results, fit.held_out, True)
            known = [note.text for note in notes]
            notes += [
                n for n in fit.results._notes if n.kind in _SHARED_NOTES and n.text not in known
            ]
        y, chances = self._data.y[:, None], np.column_stack([fit.held_out for fit in fits.values()])
        likelihoods = np.maximum(np.where(y == 1, chances, 1 - chances), 1e-12)
        weights = stacking_weights(likelihoods)
        likelihoods = np.column_stack([likelihoods, likelihoods @ weights])
        scores = np.column_stack(
            [-np.log(likelihoods).mean(axis=0), ((1 - likelihoods) ** 2).mean(axis=0)]
        )
        return StackedResults(
            self,
            all(fit.results.converged for fit in fits.values()),
            tuple(notes),
            {name: fit.results for name, fit in fits.items()},
            weights,
            scores,
            fold_count(self._data),
        )
