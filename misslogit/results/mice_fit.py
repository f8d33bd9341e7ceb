"""The state of a fit that is pooled over multiple imputations."""

import dataclasses
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property, partial
from typing import Self

import numpy as np

from misslogit.arrays import Array
from misslogit.data.dataset import Dataset
from misslogit.data.encoding import level_counts
from misslogit.exceptions import OptionError
from misslogit.imputation.chain import Chain
from misslogit.imputation.chained.new_rows import RowLearner, over_outcomes
from misslogit.imputation.limits import imputation_notes
from misslogit.imputation.plan import Plan
from misslogit.imputation.wording import (
    censored_counts,
    imputation_sentences,
    imputers_used,
    lost_outcomes,
    shifts_text,
)
from misslogit.inference.analysis import fit_completions, regression_of, stacked
from misslogit.inference.coefficients import Coefficients
from misslogit.inference.control import Control
from misslogit.inference.estimates import HypothesisTest
from misslogit.inference.found import Completion
from misslogit.inference.nesting import embedding, refuse_penalised, shared_values
from misslogit.inference.pooling import ONE_IMPUTATION
from misslogit.inference.repairs import glm_notes
from misslogit.inference.rules import NothingImputed, Quantities, RubinsRules, Rule
from misslogit.inference.specification import Recipe, Specification
from misslogit.numerics.linear import in_proportion, some_rows
from misslogit.numerics.scales import Scale, scales_of
from misslogit.numerics.variance.rubin import Rubin, d3
from misslogit.outcome.fitting import fit_regression
from misslogit.outcome.model import OutcomeModel, Penalty
from misslogit.outcome.spread import Spread
from misslogit.prediction.censored import CensoredFill
from misslogit.prediction.compatible import CompatibleRowLearner
from misslogit.prediction.donors import without_donors
from misslogit.prediction.imputed import Imputed
from misslogit.rendering.notes import Kind, Note, distinct, of_kind
from misslogit.rendering.text import Label
from misslogit.rendering.words import labeller
from misslogit.results.coefficient_fit import CoefficientFit, Description
from misslogit.results.remarks import (
    covariance_remarks,
    covariance_rows,
    penalty_rows,
)
from misslogit.storage.records import record

_INTERVAL_CHAIN_DRAWS = 64
_LEARNING_PEOPLE = 200_000  # of a table of counts, which leave a risk good to about 0.002
_LEARNING_ROWS = 20_000


def _completion(
    data: Dataset, chains: Sequence[Chain], selected: Array | None, k: int
) -> Completion:
    weights = data.weights if selected is None else data.weights * selected[k]
    return Completion(
        chains[k].complete(data.values), data.mask, weights, chains[k].outcome(data.y)
    )


def _count_notes(spec: Specification, rubin: Rubin) -> list[Note]:
    if not spec.data.lacks_values:
        return []
    if rubin.m == 1:
        return [Note(ONE_IMPUTATION, "one-imputation")]
    # White, Royston and Wood (2011): the Monte Carlo error should be a tenth of the se.
    shares = np.nan_to_num(rubin.missing_share)
    if rubin.m >= 100 * shares.max():
        return []
    worst = shares.argmax()
    text = (
        "More imputations are needed for reproducible results: the fraction of missing information "
        f"of {spec.regressors.labels[worst]} is {rubin.fmi[worst]:.3f}. "
        f"Use n_imputations={10 * int(np.ceil(10 * shares.max()))} or more, or 'auto'."
    )
    return [Note(text, "more-imputations")]


@record("mice_results")
class MICEFit(CoefficientFit):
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
        completion = partial(_completion, spec.data, chains, selected)
        distinct_fits = len(chains) if spec.data.lacks_values or selected is not None else 1
        fits = fit_completions(spec, completion, distinct_fits, control)
        fits *= len(chains) // distinct_fits
        params, covs, roots, spread = stacked(fits)
        rows = spec.data.counts.sum() if selected is None else (selected @ spec.data.counts).mean()
        rule = RubinsRules.under(control.variance, spread)
        df = min(float(max(rows - np.isfinite(params[0]).sum(), 1)), rule.constraints)
        within = 0.0 if spread is None else spread.within_covs
        converged = all(fit.converged for fit in fits) and not of_kind(notes, Kind.CONVERGENCE)
        said = (
            *glm_notes(fits, spec.regressors.labels),
            *notes,
            *_count_notes(
                spec,
                dataclasses.replace(rule, df_complete=df).rubin(Quantities(params, covs, within)),
            ),
        )
        estimates = fits[0].penalty, params, covs, df
        return cls(
            spec,
            converged,
            said,
            *estimates,
            plan,
            tuple(chains),
            selected,
            variance=control.variance,
            spread=spread,
            roots=roots,
        )

    @property
    def counts(self) -> Array:
        return (
            self.data.counts
            if self.selected is None
            else self.data.counts * self.selected.mean(axis=0)
        )

    @property
    def control(self) -> Control:
        """What repeats this fit's random numbers and its kind of covariance."""
        seeds = [chain.seed for chain in self.chains]
        return Control(np.random.default_rng(0), variance=self.variance, seeds=seeds)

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
        notes = of_kind(self.notes, Kind.CONVERGENCE, Kind.WARNING)
        notes += imputation_notes(spec.data, self.plan, self.variance)
        fit = MICEFit.of(spec, self.plan, self.chains, self.control, notes, self.selected)
        return dataclasses.replace(fit, notes=distinct(fit.notes))

    @cached_property
    def coefficients(self) -> Coefficients:
        return self.laid_out(self.all_params, self.all_covs, self.roots)

    def _rule(self, pooled: bool, spread: Spread | None) -> Rule:
        if not pooled:
            return NothingImputed.under(self.variance, spread)
        rule = RubinsRules.under(self.variance, spread)
        return dataclasses.replace(rule, df_complete=self.df_complete)

    def rule_for(self, data: Dataset, spread: Spread | None) -> Rule:
        return self._rule(data.lacks_values or self.selected is not None, spread)

    @property
    def is_pooled(self) -> bool:
        """Whether the imputations differ in anything that the model uses."""
        return self.data.lacks_values or self.selected is not None

    def completion(self, k: int) -> Completion:
        return _completion(self.data, self.chains, self.selected, k)

    @property
    def traces(self) -> Array:
        """chains × iterations × incomplete variables × (mean, sd)."""
        return np.array([chain.trace for chain in self.chains])

    def likelihood_ratio(self, restricted: Self) -> HypothesisTest:
        refuse_penalised(bool(self.penalty) or self.variance.is_robust)
        if self.selected is not None:
            raise OptionError("The subset differs between imputations, so use wald_test instead.")
        small, chains = restricted.data, range(len(self.chains))
        larger, smaller = self.coefficients, restricted.coefficients

        def regressions(k: int) -> tuple[OutcomeModel, Array, Array]:
            """The model of one imputation's outcomes, with the larger and the smaller design."""
            rows = self.completion(k)
            values = shared_values(self.data, small, rows.values)
            x_small = restricted.spec.regressors.matrix(values, small.mask)
            return *regression_of(self.spec, rows), x_small

        def ratio(k: int, *points: Array) -> float:
            model, *designs = regressions(k)
            whole, part = map(model.evaluate, designs, map(np.nan_to_num, points))
            return 2 * (whole.value - part.value)

        def parameters(params: Array, spread: Spread | None) -> Array:
            return params if spread is None else np.column_stack([params, spread.sds])

        _, x, x_small = regressions(0)
        df = larger.rank - embedding(larger, x, smaller, x_small).shape[1]
        fits = [
            fit_regression(model, x_small, drop=np.isnan(smaller.params))
            for model, _, x_small in map(regressions, chains)
        ]
        own = parameters(self.all_params, self.spread)
        fewer = parameters(np.array([f.params for f in fits]), Spread.of([f.spread for f in fits]))
        at_own = np.array([ratio(k, own[k], fewer[k]) for k in chains])
        at_pooled = np.array([ratio(k, own.mean(axis=0), fewer.mean(axis=0)) for k in chains])
        statistic, df_denom = d3(at_own, at_pooled, df)
        return HypothesisTest(
            "D3" if self.is_pooled else "Likelihood ratio", statistic, df, df_denom
        )

    @cached_property
    def _learner(self) -> RowLearner | CompatibleRowLearner:
        """Counts stay as they are only if nothing is missing, so any rows suit the chains."""
        data = self.data
        people = in_proportion(data.sampling.counts, _LEARNING_PEOPLE)
        values, weights = data.values[people], (data.weights / data.counts)[people]
        if self.plan.is_compatible:
            return CompatibleRowLearner(self.plan, self.chains, values, weights)
        return RowLearner(self.plan, self.chains, values, data.y[people])

    def _scale(self, j: int, limits: Array) -> Scale:
        """New rows may be censored in a variable where no training row was."""
        return self.chains[0].scales.get(j) or scales_of(self.data.values[:, j], limits, False)[0]

    @cached_property
    def censored_fill(self) -> CensoredFill | None:
        data = self.data
        if data.limits is None:
            return None
        variables = tuple(map(data.names.index, data.censored or ()))
        scales = tuple(
            self._scale(j, own)
            for j, own in zip(variables, data.limits.swapaxes(0, 1), strict=True)
        )
        rows = some_rows(len(data.y), _LEARNING_ROWS)
        completed = np.vstack([chain.complete(data.values)[rows] for chain in self.chains[:5]])
        return CensoredFill.learn(variables, scales, level_counts(data.variables), completed)

    def forecast(self, lacking: Array | None) -> Imputed:
        data, sampler = self.data, None
        marked = ~data.design.offset_uses if lacking is None else lacking
        if np.any(marked & data.modelled):
            drawn = np.flatnonzero(marked & ~self.plan.augmentation.design.is_derived)
            sampler = self._learner.sampler(drawn.tolist())
            sampler = without_donors(sampler, data.values) if lacking is None else sampler
        regression = data.design, self.spec.regressors.indicators, data.modelled
        link = self.spec.method.link
        return Imputed(*regression, link, self.all_params, sampler, self.cluster_effects)

    def link_errors(self, values: Array, clusters: Array) -> tuple[Array, Array | None]:
        m, link, lacking = len(self.chains), self.spec.link, np.any(np.isnan(values), axis=0)
        eta, variances = np.empty((m, len(values))), np.empty((m, 2, len(values)))
        # Longer runs keep the noise of the draws from swamping the variance between chains.
        parts = self.forecast(lacking).by_chain(values, clusters, _INTERVAL_CHAIN_DRAWS, True)
        for rows, moments, starts in parts:
            for k, means in enumerate(over_outcomes(moments, starts)):
                eta[k, rows] = link.linear_predictor(means[:, 0])
                gradient = means[:, 1:] / link.pdf(eta[k, rows])[:, None]
                variances[k][:, rows] = (
                    self.coefficients.variances(k, gradient)
                    if self.intercepts is None
                    else self.intercepts.variances(k, gradient, clusters[rows])
                )
        pooled = self.is_pooled or bool(np.any(lacking & self.data.modelled))
        return self._rule(pooled, self.spread).errors(eta, variances)

    def shifts_text(self, label: Label = str) -> str:
        return shifts_text(self.data, self.plan, self.spec.method.shifts(self.data), label)

    @property
    def departures(self) -> tuple[str, ...]:
        shifts = self.shifts_text(labeller(self.data.labels))
        return (f"Values are taken as missing at random,{shifts}.",) * bool(shifts)

    def approach(self, label: Label) -> str:
        shifts = self.shifts_text(label)
        if self.data.censored_limits and not self.data.incomplete_names:
            return (
                f"Censored values were multiply imputed ({len(self.chains)} imputations), and the "
                "estimates were combined by Rubin's rules."
            )
        return (
            f"Missing values were multiply imputed ({len(self.chains)} imputations)"
            f"{self.spec.regressors.clause}, assuming that they were missing at random"
            f"{shifts and ','}{shifts}, and the estimates were combined by Rubin's rules."
        )

    def details(self, label: Label) -> Iterator[str]:
        if not (self.is_pooled and imputers_used(self.data, self.plan)):
            return
        yield from imputation_sentences(self.data, self.plan, self.chains[0], label)
        rubin = self.coefficients.rubin
        if rubin.m > 1 and self.variance.is_grouped:  # few degrees of freedom inflate the fmi
            share = np.nanmax(rubin.missing_share)
            yield f"Missing values caused at most {share:.0%} of a coefficient's variance."
        elif rubin.m > 1:
            yield f"The largest fraction of missing information was {np.nanmax(rubin.fmi):.2f}."

    def description(self) -> Description:
        data, used = self.data, imputers_used(self.data, self.plan)
        left = [*covariance_rows(self.variance), *penalty_rows(self.penalty)]
        if not self.is_pooled:
            said = "No variable of the formula has a missing value, so this is the ordinary fit."
            remarks = [said, *covariance_remarks(self.variance, self.penalty)]
            return Description("MICE", left, [("Imputers:", "none")], remarks)
        right = [
            ("Imputations:", str(len(self.chains))),
            ("Iterations:", str(len(self.chains[0].trace) or "unknown")),
            ("Imputers:", ", ".join(used) or "none"),
        ]
        mechanism = f"that values are missing at random{self.shifts_text()}, and "
        remarks = [
            "Standard errors combine the imputations by Rubin's rules. They assume "
            f"{mechanism if data.incomplete_names else ''}that the imputation models are right.",
            *covariance_remarks(self.variance, self.penalty),
        ]
        if derived := data.design.names(data.design.is_derived):
            remarks.append(f"Computed from other variables, not imputed: {', '.join(derived)}.")
        remarks += censored_counts(data)
        remarks += lost_outcomes(data, self.spec.method.shifts(data))
        if self.chains[0].targeted:
            names = ", ".join(data.variables_and_outcome[j].name for j in self.chains[0].targeted)
            remarks.append(f"Imputation models that were weighted and targeted: {names}.")
        if data.auxiliary:
            remarks.append(f"Auxiliary variables: {', '.join(data.auxiliary)}.")
        if data.incomplete.any() and not self.plan.augmentation.use_response:
            remarks.append("Imputing without the outcome gives coefficients biased toward zero.")
        if self.spec.regressors.indicators:
            remarks.append("The coefficients are conditional on the missingness indicators.")
        return Description("MICE", left, right, remarks)
