"""The state of a fit that is pooled over multiple imputations."""

import dataclasses
from collections.abc import Callable, Collection, Sequence
from functools import cached_property, partial
from typing import Self

import numpy as np

from misslogit.data.cells import plain
from misslogit.data.dataset import Dataset
from misslogit.data.variables import Variable
from misslogit.exceptions import OptionError
from misslogit.forecasting.donors import without_donors
from misslogit.forecasting.forecasts import Forecast
from misslogit.forecasting.imputed import Imputed
from misslogit.imputation.chain import Chain, fill_gaps
from misslogit.imputation.compatible_rows import CompatibleRowLearner
from misslogit.imputation.limits import imputation_notes
from misslogit.imputation.new_rows import RowLearner, over_outcomes
from misslogit.imputation.plan import Plan, Step
from misslogit.inference.analysis import fit_completions
from misslogit.inference.coefficients import Coefficients
from misslogit.inference.control import Control
from misslogit.inference.estimates import HypothesisTest
from misslogit.inference.found import Completion
from misslogit.inference.nesting import embedding, refuse_penalised, shared_values
from misslogit.inference.pooling import ONE_IMPUTATION
from misslogit.inference.repairs import glm_notes
from misslogit.inference.rules import RubinsRules, Rule
from misslogit.inference.specification import Recipe, Specification
from misslogit.numerics.glm import Penalty, fit_glm, log_likelihood
from misslogit.numerics.linear import row_variances
from misslogit.numerics.rubin import Rubin, d3
from misslogit.numerics.sandwich import Sandwich
from misslogit.rendering.notes import Note, distinct
from misslogit.results.coefficient_fit import CoefficientFit, Description
from misslogit.results.remarks import (
    covariance_remarks,
    covariance_rows,
    penalty_remarks,
    penalty_rows,
)
from misslogit.storage.records import Array, record

_INTERVAL_CHAIN_DRAWS = 64


def _completion(
    data: Dataset, imputed: Sequence[Array], selected: Array | None, k: int
) -> Completion:
    weights = data.weights if selected is None else data.weights * selected[k]
    return Completion(fill_gaps(data.values, imputed[k]), data.mask, weights)


def _count_notes(spec: Specification, rubin: Rubin) -> list[Note]:
    if not spec.data.incomplete.any():
        return []
    if rubin.m == 1:
        return [Note(ONE_IMPUTATION, "warning")]
    # White, Royston and Wood (2011): the Monte Carlo error should be a tenth of the se.
    shares = np.nan_to_num(rubin.missing_share)
    if rubin.m >= 100 * shares.max():
        return []
    text = (
        f"More imputations are needed for reproducible results: missing values cause "
        f"{shares.max():.0%} of the variance of {spec.regressors.labels[shares.argmax()]}. "
        f"Use n_imputations={10 * int(np.ceil(10 * shares.max()))} or more, or 'auto'."
    )
    return [Note(text)]


def shift_text(variable: Variable, step: Step, label: Callable[[str], str] = str) -> str:
    name = label(variable.name)
    if step.level_shifts is None or step.level_values is None:
        return f"{name} {step.shift:+g}"
    pairs = zip(variable.levels or map(plain, step.level_values), step.level_shifts, strict=True)
    return ", ".join(f"log odds of {name} = {level} {shift:+g}" for level, shift in pairs if shift)


@record("mice_results")
class MICEFit(CoefficientFit):
    cov_type: str
    sandwich: Sandwich | None
    penalty: Penalty  # as applied
    all_params: Array
    all_covs: Array
    df_complete: float
    plan: Plan
    chains: tuple[Chain, ...]
    selected: Array | None = None  # chains × rows, for a subset that depends on imputed values

    @classmethod
    def of(
        cls,
        spec: Specification,
        plan: Plan,
        chains: Sequence[Chain],
        control: Control,
        notes: Sequence[Note],
        selected: Array | None = None,
    ) -> "MICEFit":
        """Fit the model to each chain's imputations. The notes are those on the imputing."""
        completion = partial(_completion, spec.data, [chain.imputed for chain in chains], selected)
        fits = fit_completions(spec, completion, len(chains), control)
        params = np.array([f.params for f in fits])
        covs = np.array([f.cov for f in fits])
        rows = len(spec.data.y) if selected is None else selected.sum(axis=1).mean()
        df = float(max(rows - np.isfinite(params[0]).sum(), 1))
        df = min(df, Rule.under(control.sandwich).constraints)
        converged = all(fit.converged for fit in fits) and all(
            n.kind != "convergence" for n in notes
        )
        said = (
            *glm_notes(fits, spec.regressors.labels),
            *notes,
            *_count_notes(spec, RubinsRules(df).rubin(params, covs)),
        )
        estimates = control.cov_type, control.sandwich, fits[0].penalty, params, covs, df
        return cls(spec, converged, said, *estimates, plan, tuple(chains), selected)

    @property
    def counts(self) -> Array:
        return self.data.counts if self.selected is None else self.selected.mean(axis=0)

    @property
    def control(self) -> Control:
        """What repeats this fit's random numbers and its kind of covariance."""
        seeds = [chain.seed for chain in self.chains]
        return Control(np.random.default_rng(0), sandwich=self.sandwich, seeds=seeds)

    @property
    def is_repeatable(self) -> bool:
        """Whether the imputations were made for this very specification."""
        design = self.plan.augmentation.design
        ours = len(self.chains[0].trace) > 0
        return (
            ours
            and self.selected is None
            and design.labels.equals(self.data.design.labels)
            and len(design.training) == len(self.data.y)
        )

    @property
    def whole_recipe(self) -> Recipe | None:
        return super().whole_recipe if self.recipe or self.is_repeatable else None

    def with_terms(self, terms: Collection[int], control: Control) -> "MICEFit":
        spec = Specification(self.data.with_terms(terms), self.spec.method)
        notes = [note for note in self.notes if note.kind in ("convergence", "warning")]
        notes += imputation_notes(spec.data, self.plan, self.sandwich)
        fit = MICEFit.of(spec, self.plan, self.chains, self.control, notes, self.selected)
        return dataclasses.replace(fit, notes=distinct(fit.notes))

    def with_shift(self, j: int, shift: float) -> "MICEFit":
        """The same imputations with those of one number shifted."""
        data = self.data
        steps = [dataclasses.replace(s, shift=0.0) for s in self.plan.steps]
        steps[j] = dataclasses.replace(steps[j], shift=shift)
        moving = dataclasses.replace(self.plan, steps=tuple(steps))
        chains = [
            dataclasses.replace(
                c, imputed=moving.shifted(c.complete(data.values), data.mask).T[data.mask.T]
            )
            for c in self.chains
        ]
        return MICEFit.of(self.spec, self.plan, chains, self.control, [], self.selected)

    @cached_property
    def coefficients(self) -> Coefficients:
        labels = self.spec.regressors.labels
        rule = RubinsRules(self.df_complete, Rule.under(self.sandwich).constraints)
        return Coefficients(labels, self.all_params, self.all_covs, rule)

    def completion(self, k: int) -> Completion:
        return _completion(self.data, [chain.imputed for chain in self.chains], self.selected, k)

    @property
    def traces(self) -> Array:
        """chains × iterations × incomplete variables × (mean, sd)."""
        return np.array([chain.trace for chain in self.chains])

    def likelihood_ratio(self, restricted: Self) -> HypothesisTest:
        refuse_penalised(bool(self.penalty) or self.cov_type != "nonrobust")
        if self.selected is not None:
            raise OptionError("The subset differs between imputations, so use wald_test instead.")
        y, link, small = self.data.y, self.spec.method.link, restricted.data
        larger = self.coefficients
        smaller = restricted.coefficients
        offset = self.data.design.offset(self.data.values)

        def designs(k: int) -> tuple[Array, Array]:
            completed = self.completion(k).values
            values = shared_values(self.data, small, completed)
            x = self.spec.regressors.matrix(completed, self.data.mask)
            return x, restricted.spec.regressors.matrix(values, small.mask)

        def ratio(k: int, larger: Array, smaller: Array) -> float:
            x, x_small = designs(k)
            return 2 * (
                log_likelihood(x, y, larger, link, offset)
                - log_likelihood(x_small, y, smaller, link, offset)
            )

        x, x_small = designs(0)
        df = larger.rank - embedding(larger, x, smaller, x_small).shape[1]
        chains, aliased = range(len(self.chains)), np.isnan(smaller.params)
        fits = [
            fit_glm(designs(k)[1], y, link=link, drop=aliased, offset=offset).params for k in chains
        ]
        at_own = np.array([ratio(k, self.all_params[k], fits[k]) for k in chains])
        at_pooled = np.array([ratio(k, larger.params, np.mean(fits, axis=0)) for k in chains])
        statistic, df_denom = d3(at_own, at_pooled, df)
        return HypothesisTest("D3", statistic, df, df_denom)

    @cached_property
    def _learner(self) -> RowLearner | CompatibleRowLearner:
        if self.plan.is_compatible:
            return CompatibleRowLearner(self.plan, self.chains, self.data.values, self.data.weights)
        return RowLearner(self.plan, self.chains, self.data.values, self.data.y)

    def _averaging(self, lacking: Array) -> Imputed:
        """For rows that may lack the marked variables."""
        data = self.data
        drawn = np.flatnonzero(lacking & ~self.plan.augmentation.design.is_derived)
        sampler = self._learner.sampler(drawn.tolist()) if np.any(lacking & data.modelled) else None
        indicators = self.spec.regressors.indicators
        link = self.spec.method.link
        return Imputed(data.design, indicators, data.modelled, link, self.all_params, sampler)

    def forecast(self) -> Forecast:
        whole = self._averaging(~self.data.design.offset_uses)
        sampler = whole.sampler and without_donors(whole.sampler, self.data.values)
        return dataclasses.replace(whole, sampler=sampler)

    def probabilities(self, values: Array) -> Array:
        return self._averaging(np.any(np.isnan(values), axis=0)).probabilities(values)

    def link_errors(self, values: Array) -> tuple[Array, Array]:
        eta, variances = np.empty((2, len(self.chains), len(values)))
        # Longer runs keep the noise of the draws from swamping the variance between chains.
        averaging = self._averaging(np.any(np.isnan(values), axis=0))
        for rows, moments, starts in averaging.by_chain(values, _INTERVAL_CHAIN_DRAWS, True):
            for k, means in enumerate(over_outcomes(moments, starts)):
                eta[k, rows] = self.spec.link.linear_predictor(means[:, 0])
                gradient = means[:, 1:] / self.spec.link.pdf(eta[k, rows])[:, None]
                variances[k, rows] = row_variances(gradient, np.nan_to_num(self.all_covs[k]))
        rubin = Rubin(eta, variances, self.df_complete)
        return np.sqrt(rubin.total), rubin.df

    def description(self) -> Description:
        data, steps = self.data, self.plan.steps
        used = dict.fromkeys(
            steps[j].imputer for j in np.flatnonzero(data.incomplete & ~data.design.is_derived)
        )
        left = [*covariance_rows(self.cov_type, self.sandwich), *penalty_rows(self.penalty)]
        right = [
            ("Imputations:", str(len(self.chains))),
            ("Iterations:", str(len(self.chains[0].trace) or "unknown")),
            ("Imputers:", ", ".join(used) or "none"),
        ]
        shifts = ", ".join(
            shift_text(v, step)
            for v, step in zip(data.variables, steps, strict=True)
            if step.is_shifted
        )
        mechanism = f" apart from a shift of the imputed values ({shifts})" if shifts else ""
        remarks = [
            "Standard errors combine the imputations by Rubin's rules. They assume that values "
            f"are missing at random{mechanism}, and that the imputation models are right.",
            *covariance_remarks(self.cov_type),
            *penalty_remarks(self.penalty, self.cov_type),
        ]
        if derived := data.design.names(data.design.is_derived):
            remarks.append(f"Computed from other variables, not imputed: {', '.join(derived)}.")
        if data.auxiliary:
            remarks.append(f"Auxiliary variables: {', '.join(data.auxiliary)}.")
        if data.incomplete.any() and not self.plan.augmentation.use_response:
            remarks.append("Imputing without the outcome gives coefficients biased toward zero.")
        if self.spec.regressors.indicators:
            remarks.append("The coefficients are conditional on the missingness indicators.")
        return Description("MICE", left, right, remarks)
