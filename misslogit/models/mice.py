"""Multiple imputation by chained equations."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from misslogit._notes import Note, listing
from misslogit._options import check_choice, check_count, check_flag, check_names, is_number
from misslogit._parallel import run_tasks
from misslogit._records import Array, spawn_seeds
from misslogit.exceptions import OptionError
from misslogit.imputation.chain import Chain, run_chain
from misslogit.imputation.plan import FOR_CATEGORIES, FOR_NUMBERS, Plan, make_plan
from misslogit.models.base import MissLogit
from misslogit.models.control import Control
from misslogit.models.repairs import glm_notes
from misslogit.numerics.glm import GLMFit, Penalty
from misslogit.numerics.rubin import Rubin, total_covariance
from misslogit.results.mice import MICEResults
from misslogit.results.pooled import ONE_IMPUTATION


class MICELogit(MissLogit[MICEResults], method="mice"):
    """Impute the missing values several times, fit each data set, and pool by Rubin's rules.

    Parameters
    ----------
    n_imputations : int
        The number of completed data sets, each from its own chain.
    n_iter : int
        The passes over the variables in each chain.
    imputer : "pmm", "norm", "rf" or dict
        For numbers: predictive mean matching, Bayesian normal regression, or a random forest.
        Categoricals get logistic regression, or the forest under "rf". A dict chooses by
        variable ("logistic" or "rf" for a categorical), and leaves "pmm" for the rest.
    use_response : bool
        Impute from the outcome too. Without it the coefficients are biased toward zero.
    use_mask : bool
        Impute from the other variables' missingness indicators too.
    indicators : bool
        Add a column ``missing(x)`` to the model for each incomplete variable.
    auxiliary : list of str
        Columns that help to impute but are not in the model. New rows may leave them out.
    delta : dict, optional
        A shift, by numeric variable and in its units, added to every imputed value. It says
        how the missing values differ from what missing at random would give.
    **options
        Those of :class:`MissLogit`.
    """

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        n_imputations: int = 20,
        n_iter: int = 10,
        imputer: str | Mapping[Any, str] = "pmm",
        use_response: bool = True,
        use_mask: bool = False,
        indicators: bool = False,
        auxiliary: Iterable[str] = (),
        delta: Mapping[Any, float] | None = None,
        **options: Any,
    ) -> None:
        if not isinstance(delta, Mapping | None):
            raise OptionError(f"delta must be a dict such as {{'bmi': 2.0}}, not {delta!r}.")
        if not isinstance(imputer, Mapping):
            check_choice("imputer", imputer, FOR_NUMBERS)
        self._options = {
            "n_imputations": check_count("n_imputations", n_imputations),
            "n_iter": check_count("n_iter", n_iter),
            "imputer": dict(imputer) if isinstance(imputer, Mapping) else imputer,
            "use_response": check_flag("use_response", use_response),
            "use_mask": check_flag("use_mask", use_mask),
            "indicators": check_flag("indicators", indicators),
            "auxiliary": check_names("auxiliary", auxiliary),
            "delta": dict(delta) if delta else None,
        }
        super().__init__(endog, exog, **options)
        self._imputers, self._shifts = self._choose_imputers(imputer), self._read_delta(delta or {})

    @property
    def _overfits(self) -> bool:
        return "rf" in self._imputers

    def _choose_imputers(self, imputer: str | Mapping[Any, str]) -> list[str]:
        own = self._data.by_variable("imputer", imputer) if isinstance(imputer, Mapping) else {}
        for_numbers = "pmm" if isinstance(imputer, Mapping) else imputer
        for_categories = "rf" if imputer == "rf" else "logistic"
        chosen = []
        for j, variable in enumerate(self._data.variables):
            if variable.categorical:
                name, kind, known = own.get(j, for_categories), "categorical", FOR_CATEGORIES
            else:
                name, kind, known = own.get(j, for_numbers), "numeric", FOR_NUMBERS
            chosen.append(check_choice(f"The imputer of the {kind} {variable.name!r}", name, known))
        return chosen

    def _read_delta(self, delta: Mapping[Any, float]) -> Array:
        shifts = np.zeros(len(self._data.variables))
        for j, shift in self._data.by_variable("delta", delta).items():
            name = self._data.names[j]
            if self._data.variables[j].categorical:
                raise OptionError(f"delta shifts numbers, but {name!r} is categorical.")
            if not self._data.incomplete[j]:
                raise OptionError(f"delta names {name!r}, which has no missing value to shift.")
            if not is_number(shift):
                raise OptionError(f"delta for {name!r} must be a number, not {shift!r}.")
            shifts[j] = shift
        return shifts

    def _fit(self, control: Control) -> MICEResults:
        return self._fit_seeded(spawn_seeds(control.rng, self._options["n_imputations"]), control)

    def _fit_seeded(self, seeds: Sequence[int], control: Control) -> MICEResults:
        data, options = self._data, self._options
        plan = make_plan(
            data, self._imputers, self._shifts, options["use_response"], options["use_mask"]
        )
        chains = run_tasks(
            run_chain,
            [(plan, data.values, data.y, options["n_iter"], seed) for seed in seeds],
            n_jobs=control.n_jobs,
            progress=control.progress,
            label="Imputations",
            prefer="threads",
        )
        return self._pool(plan, chains, control)

    def _analyse(self, chain: Chain, control: Control, penalty: Penalty, drop: Array) -> GLMFit:
        data = self._data
        x = self._regressors.matrix(chain.complete(data.values), data.mask)
        return control.fit_glm(x, data.y, self.link, penalty, drop)

    def _analyse_all(self, chains: Sequence[Chain], control: Control) -> list[GLMFit]:
        """Fit every imputation. A repair that one needs is made in all, so that they can pool."""

        def analyse(penalty: Penalty, drop: Array) -> list[GLMFit]:
            tasks = [(dataclasses.replace(c, laws={}), control, penalty, drop) for c in chains]
            return run_tasks(
                self._analyse,
                tasks,
                n_jobs=control.n_jobs,
                progress=False,
                label="",
                prefer="threads",
            )

        drop = np.append(self._data.aliased, np.zeros(len(self._regressors.indicators), bool))
        fits = analyse(self.penalty, drop)
        aliased = np.array([np.isnan(fit.params) for fit in fits])
        penalties = {fit.penalty for fit in fits}
        if len(penalties) == 1 and (aliased == aliased[0]).all():
            return fits
        separated = np.any([fit.separated for fit in fits], axis=0)
        fits = analyse("firth" if "firth" in penalties else self.penalty, np.any(aliased, axis=0))
        return [dataclasses.replace(fit, separated=fit.separated | separated) for fit in fits]

    def _pool(self, plan: Plan, chains: Sequence[Chain], control: Control) -> MICEResults:
        fits = self._analyse_all(chains, control)
        params, covs = np.array([f.params for f in fits]), np.array([f.cov for f in fits])
        df_complete = max(len(self._data.y) - int(np.isfinite(params[0]).sum()), 1)
        if control.sandwich is not None and control.sandwich.groups is not None:
            df_complete = min(df_complete, int(control.sandwich.groups.max()))
        notes = [
            *glm_notes(fits, self._regressors.labels),
            *self._imputation_notes(plan, control),
            *self._count_notes(Rubin.from_covariances(params, covs, df_complete)),
        ]
        return MICEResults(
            self,
            all(fit.converged for fit in fits),
            tuple(notes),
            params.mean(axis=0),
            total_covariance(params, covs),
            control.cov_type,
            control.sandwich,
            fits[0].penalty,
            params,
            covs,
            float(df_complete),
            plan,
            tuple(chains),
        )

    def _imputation_notes(self, plan: Plan, control: Control) -> list[Note]:
        data, design = self._data, self._data.design
        steps = {data.names[j]: plan.steps[j] for j in np.flatnonzero(data.incomplete).tolist()}
        texts = []
        if selected := [name for name, step in steps.items() if step.selected]:
            texts.append(
                f"With too many predictors for the rows or the time, {listing(selected)} were "
                "imputed from some only: the outcome, then the model's variables by strength of "
                "association. Leaving a variable out weakens its relation to them."
            )
        if bounded := [
            name
            for name, step in steps.items()
            if (step.shift or step.imputer == "norm") and np.isfinite(step.limits).any()
        ]:
            texts.append(
                f"Imputed values of {listing(bounded)} were held within the observed range on "
                "the side where a term of the formula becomes undefined."
            )
        tangled = design.tangled_terms()
        if curved := [t for t in design.nonlinear_terms(data.incomplete) if t in tangled]:
            texts.append(
                f"Imputation attenuates the interactions and non-linear terms of incomplete "
                f"variables ({listing(curved)}). method='saem' handles them properly."
            )
        if steps and control.cov_type == "cluster":
            texts.append("The imputation models ignore the clusters.")
        return [Note(text) for text in texts]

    def _count_notes(self, rubin: Rubin) -> list[Note]:
        if not self._data.incomplete.any():
            return []
        if rubin.m == 1:
            return [Note(ONE_IMPUTATION, "warning")]
        # White, Royston and Wood (2011): the Monte Carlo error should be a tenth of the se.
        shares = np.nan_to_num(rubin.missing_share)
        if rubin.m >= 100 * shares.max():
            return []
        text = (
            f"More imputations are needed for reproducible results: missing values cause "
            f"{shares.max():.0%} of the variance of {self._regressors.labels[shares.argmax()]}. "
            f"Use n_imputations={10 * int(np.ceil(10 * shares.max()))} or more."
        )
        return [Note(text)]
