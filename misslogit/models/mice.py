"""Multiple imputation by chained equations."""

import copy
import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import cast

import numpy as np
from scipy import special

from misslogit.data.assembly import Reading
from misslogit.data.checks.ties import refuse_ties
from misslogit.data.dataset import Dataset
from misslogit.data.formula.scope import caller_namespace
from misslogit.data.imputations import read_imputations
from misslogit.data.options import (
    MAX_CHAINS,
    MAX_REPEATS,
    check_choice,
    check_count,
    check_flag,
    check_names,
)
from misslogit.data.reading.limits import Censored, check_censored
from misslogit.data.regressors import Regressors
from misslogit.data.sampling.clusters import is_cluster_level
from misslogit.exceptions import OptionError
from misslogit.imputation.chain import Chain, run_chain
from misslogit.imputation.compatible.sampler import CompatibleSampler
from misslogit.imputation.imputers import COMPATIBLE, EXTERNAL, IMPUTERS, choices
from misslogit.imputation.limits import imputation_notes, shift_notes
from misslogit.imputation.mixing import mixing_notes
from misslogit.imputation.outcomes import Outcomes
from misslogit.imputation.plan import Plan, Request, make_plan
from misslogit.imputation.requests import Bounds, Delta, read_requests
from misslogit.imputation.shifts import Move, Shift, read_shift, watched
from misslogit.inference.control import Control, read_variance
from misslogit.inference.repairs import cluster_notes
from misslogit.inference.specification import Method, Specification
from misslogit.models.base import MissLogit
from misslogit.models.idle import auxiliary_notes, idle_notes, indicator_notes
from misslogit.models.options import Options, option_parameters, read_options, refuse_unknown
from misslogit.numerics.variance.rubin import Rubin
from misslogit.rendering.notes import Note, warn_once
from misslogit.results.base import present
from misslogit.results.mice import MICEResults
from misslogit.results.mice_fit import MICEFit
from misslogit.results.shifting import marked_rows, shifted_fit
from misslogit.runtime.blocks import SHORT, TALL, return_memory
from misslogit.runtime.tasks import metered, run_tasks, single_threaded, spawn_seeds
from misslogit.storage.records import record

_AUTO = "auto"
_FIRST_IMPUTATIONS = 20
_MAX_IMPUTATIONS = 400
_RESAMPLED_IMPUTATIONS = 2  # and one more for the tests of a selection
_RESAMPLED_ITERATIONS = 2  # for the default, whose starting values are already near
_USUAL_ITERATIONS = 10
_MOST_ITERATIONS = 40  # that chains which have not mixed in those are given unasked
_LARGE_CELLS = 5_000_000
_REPRODUCIBLE = 0.05  # the coefficient of variation of a standard error
_NOTHING_LOST = Note(
    "No outcome is missing, so impute_outcome=True changes nothing. A comparison such as "
    "data['score'] < 14 turns a missing score into False, so write it in the formula instead. In "
    "long data, each missed visit needs a row.",
    "nothing-lost",
)


def _check_dict(name: str, value: object, example: str) -> dict[str, object] | None:
    if not isinstance(value, Mapping | None):
        raise OptionError(f"{name} must be a dict such as {example}, not {value!r}.")
    return {str(key): copy.deepcopy(item) for key, item in value.items()} if value else None


def _check_delta(delta: object) -> object:
    listed = [delta] if isinstance(delta, Shift) else delta
    if isinstance(listed, list | tuple) and all(isinstance(each, Shift) for each in listed):
        return copy.deepcopy(tuple(listed)) or None
    return _check_dict("delta", delta, "{'bmi': 2.0}, or a list of misslogit.Shift")


@record("mice_options", kw_only=True)
class MICEOptions(Options):
    name = "mice"
    takes_grouping = True

    n_imputations: int | str = 20
    n_iter: int = _USUAL_ITERATIONS
    imputer: str | Mapping[str, str] | None = None
    use_response: bool = True
    use_mask: bool = False
    indicators: bool = False
    auxiliary: Iterable[str] = ()
    delta: Delta | Shift | Sequence[Shift] | None = None
    derived: Mapping[str, str] | None = None
    bounds: Bounds | None = None
    censored: Iterable[str] | Censored | None = None
    impute_outcome: bool = False

    def checked(self) -> dict[str, object]:
        imputer, count = self.imputer, self.n_imputations
        if not isinstance(imputer, Mapping | None):
            check_choice("imputer", imputer, [COMPATIBLE, *choices(categorical=False)])
        derived = _check_dict("derived", self.derived, "{'bmi': 'weight / height ** 2'}")
        if not all(isinstance(text, str) for text in (derived or {}).values()):
            raise OptionError(f"derived takes expressions as strings, not {derived!r}.")
        return super().checked() | {
            "n_imputations": count
            if count == _AUTO
            else check_count("n_imputations, unless 'auto',", count, most=MAX_CHAINS),
            "n_iter": check_count("n_iter", self.n_iter, most=MAX_REPEATS),
            "imputer": dict(imputer) if isinstance(imputer, Mapping) else imputer,
            "use_response": check_flag("use_response", self.use_response),
            "use_mask": check_flag("use_mask", self.use_mask),
            "indicators": check_flag("indicators", self.indicators),
            "auxiliary": check_names("auxiliary", self.auxiliary),
            "delta": _check_delta(self.delta),
            "censored": check_censored(self.censored),
            "impute_outcome": check_flag("impute_outcome", self.impute_outcome),
            "derived": derived,
            "bounds": _check_dict("bounds", self.bounds, "{'births': (0, None)}"),
        }

    @property
    def _is_default(self) -> bool:
        return self.imputer == COMPATIBLE or (self.imputer is None and self.use_response)

    @property
    def orders_visits(self) -> bool:
        return self._is_default

    def _requests(self, data: Dataset) -> list[Request]:
        default = COMPATIBLE if self.use_response else "pmm"
        imputer = default if self.imputer is None else self.imputer
        delta = self.delta if isinstance(self.delta, Mapping) else {}
        delta = {name: own for name, own in delta.items() if name != data.outcome.name}
        return read_requests(data, imputer, delta, self.bounds or {})

    def shifts(self, data: Dataset) -> tuple[Shift, ...]:
        """Those that are made after the chains. The plan has a dict's shifts of the covariates."""
        if not isinstance(self.delta, Mapping):
            return cast(tuple[Shift, ...], self.delta or ())
        own = self.delta.get(name := data.outcome.name, {})
        by_level = own if isinstance(own, Mapping) else {None: own}
        return tuple(Shift(name, size, level=level) for level, size in by_level.items())

    def _moves(self, data: Dataset) -> list[Move]:
        imputers = [request.imputer for request in self._requests(data)]
        return [read_shift(data, shift, imputers) for shift in self.shifts(data)]

    def check(self, data: Dataset) -> None:
        for j in {j for move in self._moves(data) for j in move.reference}:
            refuse_ties(data, j)
        if self.censored and {request.imputer for request in self._requests(data)} != {COMPATIBLE}:
            raise OptionError("censored= needs the default imputer, imputer='compatible'.")

    def remarks(self, data: Dataset) -> list[Note]:
        imputers = self.imputer if isinstance(self.imputer, Mapping) else {}
        notes = idle_notes(data, {"imputer": imputers, "bounds": self.bounds or {}})
        if self.use_mask and len(data.incomplete_names) < 2:
            text = (
                "use_mask=True adds nothing to the imputations unless two variables are incomplete."
            )
            notes.append(Note(text, "idle-option"))
        return (
            notes + auxiliary_notes(data, self.auxiliary) + indicator_notes(data, self.indicators)
        )

    def reading(self, asked: Reading) -> Reading:
        return dataclasses.replace(
            asked,
            auxiliary=tuple(self.auxiliary),
            derived=self.derived or {},
            censored=check_censored(self.censored),
            impute_outcome=self.impute_outcome or asked.impute_outcome,
            marked=tuple(each.where for each in self.delta)
            if isinstance(self.delta, tuple)
            else (),
        )

    def regressors(self, data: Dataset) -> Regressors:
        return Regressors.of(data, self.indicators)

    def for_resamples(self, selects: bool) -> Method:
        count = _FIRST_IMPUTATIONS if self.n_imputations == _AUTO else int(self.n_imputations)
        n_iter = min(self.n_iter, _RESAMPLED_ITERATIONS) if self._is_default else self.n_iter
        return dataclasses.replace(
            self, n_imputations=min(count, _RESAMPLED_IMPUTATIONS + selects), n_iter=n_iter
        )

    def overfits(self, data: Dataset) -> bool:
        return any(IMPUTERS[request.imputer].overfits for request in self._requests(data))

    def _sampler(
        self, spec: Specification, plan: Plan, seed: int, large: bool, control: Control
    ) -> tuple[Callable[[int, int], Chain], list[Note]]:
        """A function from a seed and a number of iterations to a chain, and any pilot's notes."""
        data = spec.data
        kept = {*watched(data, self._moves(data)), *control.watched}
        if not (plan.is_compatible and (data.incomplete_names or data.censored_limits)):
            return partial(run_chain, plan, data.values, data.y, watched=[*kept], share=1.0), []
        ridge, jobs = self.penalty if isinstance(self.penalty, float) else 0.0, control.n_jobs
        with metered(control.progress, "Preparing the imputer"):
            sampler = CompatibleSampler(
                plan, data, spec.regressors, spec.outcomes(), ridge, seed, jobs, control.rough
            )
        return partial(sampler.run, watched=[*kept], n_jobs=jobs if large else 1), sampler.notes

    def _chains(
        self,
        run: Callable[[int, int], Chain],
        seeds: Sequence[int],
        n_iter: int,
        in_turn: bool,
        control: Control,
    ) -> list[Chain]:
        return run_tasks(
            run,
            [(seed, n_iter) for seed in seeds],
            n_jobs=control.n_jobs,
            progress=control.progress,
            label="Imputations",
            prefer="threads",
            in_turn=in_turn,
        )

    def fit(self, spec: Specification, control: Control) -> MICEFit:
        data, auto = spec.data, self.n_imputations == _AUTO and not control.seeds
        count = _FIRST_IMPUTATIONS if self.n_imputations == _AUTO else int(self.n_imputations)
        seeds = control.seeds or spawn_seeds(control.rng, count)
        plan = make_plan(data, self._requests(data), self.use_response, self.use_mask)
        for j in (
            np.flatnonzero(data.incomplete) if not (plan.is_compatible or control.rough) else ()
        ):
            if is_cluster_level(data.values[:, j], data.sampling):
                raise OptionError(
                    f"{data.names[j]!r} is constant within clusters, but this imputer would give "
                    "one cluster many values. Use imputer='compatible'."
                )

        def pooled(chains: Sequence[Chain]) -> MICEFit:
            mixing = [] if control.rough else mixing_notes(data, chains)
            notes = imputation_notes(data, plan, control.variance)
            notes += [_NOTHING_LOST] * (
                self.impute_outcome and not (data.lost.any() or control.rough)
            )
            notes += shift_notes(data, plan, chains[0]) + said + mixing
            fit, shifts = MICEFit.of(spec, plan, chains, control, notes), self.shifts(data)
            marks = np.ones((len(shifts), len(data.y))) if data.marks is None else data.marks.T
            rows = [
                marked_rows(fit, own, each.where) for own, each in zip(marks, shifts, strict=False)
            ]
            return (
                shifted_fit(fit, [*zip(self._moves(data), rows, strict=True)], notes)
                if shifts
                else fit
            )

        # The other imputers have no threads within a chain, so they take turns only at need.
        large = data.values.size >= _LARGE_CELLS and not self.overfits(data)
        large = len(data.y) >= TALL and (plan.is_compatible or large)
        in_turn = large or (plan.is_compatible and len(data.y) < SHORT)
        run, said = self._sampler(spec, plan, seeds[0], large, control)
        stuck = any(note.code == "relation-stuck" for note in data.notes)  # for any length of chain
        chains = self._chains(run, seeds, n_iter := self.n_iter, in_turn, control)
        if (
            n_iter == _USUAL_ITERATIONS
            and not (control.rough or stuck)
            and mixing_notes(data, chains)
        ):
            chains = self._chains(run, seeds, n_iter := _MOST_ITERATIONS, in_turn, control)
        if not auto:
            del run  # whose memory the fits need
            return_memory(len(data.y))
            return pooled(chains)
        while (more := _enough((fit := pooled(chains)).coefficients.rubin) - len(chains)) > 0:
            chains += self._chains(run, spawn_seeds(control.rng, more), n_iter, in_turn, control)
        return fit


def _enough(rubin: Rubin) -> int:
    """The imputations that make every standard error reproducible, by von Hippel's (2020) rule.

    It takes the share of missing information at the upper end of its confidence interval.
    """
    share = np.clip(np.nan_to_num(rubin.missing_share).max(), 1e-6, 1 - 1e-6)
    upper = special.expit(special.logit(share) + 1.96 * np.sqrt(2 / rubin.m))
    return min(10 * int(np.ceil((1 + (upper / _REPRODUCIBLE) ** 2 / 2) / 10)), _MAX_IMPUTATIONS)


class MICELogit(MissLogit[MICEResults], options=MICEOptions):
    """Multiple imputation by chained equations, or MICE (``method="mice"``).

    The missing values are imputed several times, the model is fitted to each completed data set,
    and the fits are pooled by Rubin's rules. It assumes that values are missing at random, given
    the outcome, the variables of the formula and the auxiliary ones.

    Parameters
    ----------
    endog : array_like
        The binary outcome. Rows where it is missing are dropped, unless it is imputed.
    exog : DataFrame or array_like
        The covariates, with NaN where a value is missing. No intercept is added. To give a formula
        instead of these two, call ``from_formula``, which takes the same options.
    n_imputations : int or "auto", default 20
        The number of completed data sets, each from its own chain. "auto" makes enough for the
        standard errors to be reproducible within about 5%, from 20 up to 400.
    n_iter : int, default 10
        The number of iterations of each chain. If the chains have not mixed after the default
        number, they are run again with 40.
    imputer : {"compatible", "pmm", "norm", "rf"} or dict, optional
        The default is "compatible", which imputes under the model of the formula, so that its
        interactions and splines are not weakened. With ``use_response=False`` the default is "pmm".
        The others impute numbers by predictive mean matching ("pmm"), Bayesian normal regression
        ("norm") or a random forest ("rf"), and categories by logistic regression, or by the forest
        under "rf". A dict chooses among those three by variable, or "logistic" or "rf" for a
        category, with "pmm" for the rest.
    use_response : bool, default True
        Impute from the outcome too. Without it the coefficients are biased toward zero.
    use_mask : bool, default False
        Impute from the other variables' missingness indicators too.
    indicators : bool, default False
        Add a column ``missing(x)`` to the model for each incomplete variable.
    auxiliary : list of str, optional
        Columns that help to impute but are not in the model. New rows may leave them out.
    delta : dict or list of Shift, optional
        For a sensitivity analysis, how the missing values differ from what missing at random would
        give. For a number it is a shift in its units, as in ``{"bmi": 2}``. For a category it is a
        shift of the log odds of a level, as in ``{"smoke": {"current": 0.7}}``, and for a number
        with two values, such as 0 and 1, of the log odds of the higher. A :class:`Shift` can apply
        to some rows only, and can make lost outcomes jump to a reference arm.
    derived : dict, optional
        Columns that are computed from others and never imputed, as in
        ``{"bmi": "weight / height ** 2"}``. With a formula, the column need not be in the data.
    bounds : dict, optional
        Lower and upper limits on imputed numbers, as in ``{"births": (0, None)}``.
    censored : list of str or dict, optional
        Variables whose values may be known only to lie within limits. A list names columns with
        cells such as ``<0.5`` and ``>90``. In a dict such as ``{"age": ("age_from", "age_to")}``,
        a missing value lies between those columns or numbers. So does "ND", or the limit itself.
    impute_outcome : bool, default False
        Keep the rows without an outcome, and impute it. That matters if auxiliary variables or a
        person's other rows predict it, or for a shift.
    link : {"logit", "probit"}, default "logit"
        The link function. Odds ratios need the logit.
    penalty : {"firth", "auto"} or float, optional
        Firth's penalty, a ridge whose strength is chosen from the data, or a ridge of this
        strength.
    na_values, event, subset, offset, freq_weights, groups, time, survey, labels : optional
        The codes for a missing value, the level that is the event, the rows to analyse, an offset,
        counts of rows, clusters, the order of visits, a survey's design, and names in print.
        ``from_formula`` describes each.

    See Also
    --------
    misslogit.results.MICEResults : What ``fit`` returns.
    misslogit.diagnostics.tipping_point : Repeat the fit over a range of ``delta``.

    Examples
    --------
    >>> from misslogit import MICELogit, datasets
    >>> data = datasets.load_nhanes()
    >>> model = MICELogit.from_formula("diabetes ~ age + sex * bmi", data, n_imputations=5)
    >>> results = model.fit(rng=0)
    >>> results.imputations
    <5 completed data frames>
    """

    @classmethod
    def from_imputations(
        cls,
        formula: str,
        frames: object,
        *,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, object] | None = None,
        **options: object,
    ) -> MICEResults:
        """Analyse imputations that were made elsewhere, and pool them by Rubin's rules.

        Parameters
        ----------
        formula : str
            The model, as in ``from_formula``.
        frames : list of DataFrame, or DataFrame
            The completed data sets, with the same rows. One long frame needs a column
            ``imputation``, or the one that R, Stata, SPSS or SAS exports. Rows are matched by a
            column that identifies them, such as ``.id``, or else by index or position. If the first
            data set has gaps, it is taken as the original. Otherwise a cell counts as imputed if it
            differs between the data sets.
        cov_type : {"nonrobust", "HC0", "cluster"}, default "nonrobust"
            The kind of standard errors within each data set, as in ``fit``.
        cov_kwds : dict, optional
            With ``cov_type="cluster"``, ``{"groups": labels}``.
        **options
            Any of ``link``, ``penalty``, ``na_values``, ``event``, ``subset``, ``offset``,
            ``groups`` and ``survey``, as in ``from_formula``. Weights and clusters must be the
            same in every data set.

        Returns
        -------
        MICEResults
            The pooled fit. There is no need to call ``fit``.

        See Also
        --------
        misslogit.pool : Pool the estimates of any other kind of model.

        Examples
        --------
        >>> from misslogit import MICELogit, datasets
        >>> data = datasets.load_nhanes()
        >>> made = MICELogit.from_formula("diabetes ~ age + bmi", data, n_imputations=3).fit(rng=0)
        >>> long = made.completed(data)  # in the layout that another program would export
        >>> MICELogit.from_imputations("diabetes ~ age + bmi", long).imputations
        <3 completed data frames>
        """
        shared = [p.name for p in option_parameters(Options)]
        refuse_unknown(
            options, "from_imputations", [*shared, "impute_outcome", "cov_type", "cov_kwds"]
        )
        method, reading = read_options(MICEOptions, options)
        data, completed, outcomes = read_imputations(formula, frames, caller_namespace(), reading)
        spec = Specification(
            data, dataclasses.replace(cast(MICEOptions, method), n_imputations=len(completed))
        )
        plan = make_plan(data, [Request(EXTERNAL)] * len(data.names), True, False)
        no_trace = np.empty((0, len(data.incomplete_names), 2))
        drawn = [Outcomes(2 * y[data.lost] - 1) if data.lost.any() else None for y in outcomes]
        chains = [
            Chain(k, each.T[data.mask.T], {}, no_trace, outcomes=drawn[k])
            for k, each in enumerate(completed)
        ]
        control = Control(
            np.random.default_rng(0),
            variance=read_variance(cov_type, cov_kwds, data, spec.used),
        )
        with single_threaded():
            spec = Specification(data, spec.method.resolved(spec, control))
            fit = MICEFit.of(spec, plan, chains, control, cluster_notes(control.variance))
        warn_once([*data.notes, *fit.notes])
        return cast(MICEResults, present(fit))
