"""Results pooled over multiple imputations, and further analyses of the same imputations."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
import pandas as pd

from misslogit.data.dataset import Dataset
from misslogit.data.encoding import Encoder, level_counts
from misslogit.data.frames import as_series, by_position
from misslogit.data.identification import identification_notes
from misslogit.data.imputations import long_frame
from misslogit.data.rereading import reformulate
from misslogit.data.scope import caller_namespace
from misslogit.data.subsets import read_subset
from misslogit.exceptions import DataError
from misslogit.imputation.limits import imputation_notes
from misslogit.imputation.plan import EXTERNAL
from misslogit.inference.effects import reference_levels
from misslogit.inference.repairs import cluster_notes
from misslogit.inference.specification import Recipe, Specification
from misslogit.inference.views import PooledView
from misslogit.numerics.linear import column_scales, some_rows, standardise
from misslogit.numerics.parallel import single_threaded
from misslogit.rendering.notes import Note, warn_once
from misslogit.rendering.text import listing
from misslogit.results.base import present
from misslogit.results.coefficients import CoefficientResults
from misslogit.results.mice_fit import MICEFit
from misslogit.storage.records import Array

_POOLED = (
    "The imputations were made with the same coefficients inside and outside this subset, so its "
    "estimates are pulled toward the overall ones. If they may differ, put the interaction in the "
    "first formula."
)


class _Frames(Sequence[pd.DataFrame]):
    """A list of frames, each built when it is asked for."""

    def __init__(self, count: int, build: Callable[[int], pd.DataFrame]) -> None:
        self._positions, self._build = range(count), build

    def __len__(self) -> int:
        return len(self._positions)

    def __getitem__(self, position: int | slice) -> pd.DataFrame:
        chosen = self._positions[position]
        return [*map(self._build, chosen)] if isinstance(chosen, range) else self._build(chosen)

    def __repr__(self) -> str:
        return f"<{len(self)} completed data frames>"


def _unknown_terms(fit: MICEFit, data: Dataset) -> list[str]:
    """The terms of a formula that are outside the model that the imputations were made under."""
    known, values = fit.plan.augmentation.design, fit.completion(0).values
    values = values[some_rows(len(values), 20_000)]
    encoder = Encoder.learn(level_counts(data.variables), values)
    auxiliary = ~np.any(known.term_uses, axis=0)
    span = np.hstack(
        [
            encoder.encode(values)[:, np.append(auxiliary, True)[encoder.owners]],
            known.matrix(values),
        ]
    )
    span, x = standardise(span).z, data.design.completed_matrix(values)
    centres, scales = column_scales(x)
    x = (x - centres) * scales
    left = np.mean((x - span @ np.linalg.lstsq(span, x, rcond=None)[0]) ** 2, axis=0)
    return [data.design.terms[t].name for t in np.unique(data.design.term_of[left > 1e-8])]


def _select(fit: MICEFit, subset: object) -> Array:
    """chains × rows, or one row of it for a mask."""
    data = fit.data
    if not isinstance(subset, str):
        supplied = len(as_series(subset, "subset")) != len(data.y) or len(data.index) == len(data.y)
        chosen = read_subset(
            subset if data.labelled else by_position(subset),
            pd.DataFrame(index=data.index if supplied else data.row_index),
            {},
        )
        return (chosen[data.origin] if supplied else chosen)[None]
    frames = (data.frame(fit.completion(k).values) for k in range(len(fit.chains)))
    namespace = caller_namespace()
    return np.array([read_subset(subset, frame, namespace) for frame in frames])


def _subgroup_is_known(fit: MICEFit, chosen: Array) -> bool:
    """Whether the imputations let every incomplete variable's terms differ in a subgroup."""
    design, values = fit.plan.augmentation.design, fit.completion(0).values
    x = design.matrix(values)
    moving = np.any(design.term_reach[:, np.any(fit.data.mask[chosen], axis=0)], axis=1)
    both = np.column_stack([np.ones(len(x)), x, x[:, moving[design.term_of]] * chosen[:, None]])
    return not standardise(both).kept[1 + x.shape[1] :].any()


def _refit(fit: MICEFit, formula: str | None, subset: object) -> MICEFit:
    data = fit.data
    chains = fit.chains
    control = fit.control
    selected = fit.selected
    ours = fit.plan.steps and fit.plan.steps[0].imputer != EXTERNAL and data.incomplete.any()
    notes = [note for note in fit.notes if note.kind == "convergence" or note.text == _POOLED]
    if formula is not None:
        data = reformulate(data, formula, caller_namespace(), fit.plan.augmentation.design)
    if ours and (unknown := _unknown_terms(fit, data)):
        text = (
            f"The imputations were made without {listing(unknown)}, so its estimate is biased "
            "toward zero. Fit the largest model first, and refit the smaller ones."
        )
        notes.append(Note(text, "warning"))
    if subset is not None:
        chosen = _select(fit, subset) & (True if selected is None else selected)
        if any(len(np.unique(data.y[rows])) < 2 for rows in chosen):
            raise DataError(f"The subset must have both values of {data.outcome.name!r}.")
        if ours and not _subgroup_is_known(fit, chosen[0]):
            notes = [*(note for note in notes if note.text != _POOLED), Note(_POOLED, "warning")]
        rows, whole = np.any(chosen, axis=0), data
        data, control = data.within(rows), control.take(rows)
        selected = None if chosen[:, rows].all() else chosen[:, rows]
        kept = data.incomplete[whole.incomplete]
        chains = tuple(
            dataclasses.replace(
                c, imputed=c.complete(whole.values)[rows].T[data.mask.T], trace=c.trace[:, kept]
            )
            for c in chains
        )
    before, after = (
        identification_notes(each.outcome, each.design, each.values, each.y)
        for each in (fit.data, data)
    )
    earlier = {note.text for note in before}
    still = (note for note in fit.data.notes if note.text not in earlier)
    data = dataclasses.replace(data, notes=(*still, *after))
    notes += cluster_notes(control.sandwich) + imputation_notes(data, fit.plan, control.sandwich)
    if lost := [text for text, present in reference_levels(data) if not present]:
        text = (
            f"No row of this subset is observed at the reference level {listing(lost)}, so the "
            "other levels may be compared with one that is aliased."
        )
        notes.append(Note(text, "warning"))
    notes += [note for note in fit.notes if note.kind == "method" and formula is None]
    spec = Specification(data, fit.spec.method)
    again = MICEFit.of(spec, fit.plan, chains, control, notes, selected)
    recipe = fit.recipe if formula is None else fit.recipe and Recipe(fit.recipe.spec)
    return dataclasses.replace(again, recipe=recipe if again.is_repeatable else None)


class MICEResults(CoefficientResults, PooledView, of=MICEFit):
    """The pooled result of multiple imputation by chained equations (``method="mice"``).

    The estimates follow Rubin's rules. Tests and intervals use the t distribution, with the degrees
    of freedom of Barnard and Rubin.

    See Also
    --------
    misslogit.MICELogit : The model and its options.

    Examples
    --------
    >>> from misslogit import MissLogit, datasets
    >>> data = datasets.load_nhanes()
    >>> results = MissLogit.from_formula("diabetes ~ age + bmi", data, n_imputations=5).fit(rng=0)
    >>> results.imputations[0].count()
    diabetes    5098
    age         5098
    bmi         5098
    dtype: int64
    """

    _fit: MICEFit

    @property
    def imputations(self) -> Sequence[pd.DataFrame]:
        """The completed data sets: the model's columns, with their original dtypes and index."""
        fit = self._fit

        def frame(k: int) -> pd.DataFrame:
            whole = fit.data.frame(fit.completion(k).values)
            return whole if fit.selected is None else whole[fit.selected[k]]

        return _Frames(len(fit.chains), frame)

    @property
    def traces(self) -> pd.DataFrame:
        """The mean and standard deviation of the imputed values, as each chain goes on.

        The columns are ``chain``, ``iteration``, ``variable``, ``mean`` and ``sd``. For a category,
        the last two describe the positions of its levels.
        """
        traces, data = self._fit.traces, self._fit.data
        names = data.design.names(data.incomplete)
        index = pd.MultiIndex.from_product(
            [range(len(traces)), range(1, traces.shape[1] + 1), names],
            names=["chain", "iteration", "variable"],
        )
        return pd.DataFrame(traces.reshape(-1, 2), index, ["mean", "sd"]).reset_index()

    def summary_frame(self, alpha: float = 0.05, exponentiate: bool = False) -> pd.DataFrame:
        """Give the table of coefficients, with the information that the missing values cost.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level, so that 0.05 gives 95% intervals.
        exponentiate : bool, default False
            Give odds ratios instead of log odds ratios. It needs the logit link.

        Returns
        -------
        DataFrame
            A row for each coefficient. The columns are ``coef`` (or ``odds ratio``), ``std err``,
            ``t``, ``P>|t|``, ``ci_lower`` and ``ci_upper``, and then those of Rubin's rules:

            - ``df``, the degrees of freedom;
            - ``riv``, the relative increase in variance that the missing values cause;
            - ``lambda``, their share of the total variance;
            - ``fmi``, the fraction of missing information;
            - ``mc_error``, the Monte Carlo error of the estimate.

        Examples
        --------
        >>> from misslogit import MissLogit, datasets
        >>> data = datasets.load_nhanes()
        >>> model = MissLogit.from_formula("diabetes ~ age + bmi", data, n_imputations=5)
        >>> results = model.fit(rng=0)
        >>> table = results.summary_frame(exponentiate=True)
        >>> table.columns.tolist()
        ['odds ratio', 'std err', 't', 'P>|t|', 'ci_lower', 'ci_upper', 'df', 'riv', 'lambda',
         'fmi', 'mc_error']
        """
        return self._with_pooling(super().summary_frame(alpha, exponentiate))

    def refit(self, formula: str | None = None, subset: object = None) -> "MICEResults":
        """Fit another formula, or some of the rows, to the same imputations.

        It warns of a term that the imputations did not know, since that term is biased toward zero.
        So fit the largest model first.

        Parameters
        ----------
        formula : str, optional
            A formula with the same outcome, and any of this fit's variables, auxiliary ones
            included. The default is this fit's formula.
        subset : str or array of bool, optional
            The rows to analyse, as a mask or a query such as ``"bmi >= 30"``. A query is applied to
            each completed data set.

        Returns
        -------
        MICEResults
            The pooled fit.

        Examples
        --------
        >>> from misslogit import MissLogit, datasets
        >>> data = datasets.load_nhanes()
        >>> model = MissLogit.from_formula("diabetes ~ sex * bmi", data, n_imputations=5)
        >>> results = model.fit(rng=0)
        >>> men = results.refit("diabetes ~ bmi", subset="sex == 'Male'")
        >>> men.nobs
        2459
        """
        with single_threaded():
            fit = _refit(self._fit, formula, subset)
        warn_once([*fit.data.notes, *fit.notes])
        return cast(MICEResults, present(fit))

    def completed(self, data: object) -> pd.DataFrame:
        """Stack all the imputations in one long frame, with every column of the data.

        Parameters
        ----------
        data : DataFrame
            The data that the model was fitted to. They are needed because a result keeps only its
            own variables.

        Returns
        -------
        DataFrame
            The data once for each imputation, on their own index, with a column ``imputation`` that
            counts from 1. Other columns, and rows that were not fitted, stay as they were.

        Examples
        --------
        >>> from misslogit import MissLogit, datasets
        >>> data = datasets.load_nhanes()
        >>> model = MissLogit.from_formula("diabetes ~ age + bmi", data, n_imputations=3)
        >>> results = model.fit(rng=0)
        >>> results.completed(data).groupby("imputation")[["bmi", "waist"]].count()
                     bmi  waist
        imputation
        1           5098   4779
        2           5098   4779
        3           5098   4779
        """
        fit = self._fit
        return long_frame(
            fit.data, data, (fit.completion(k).values for k in range(len(fit.chains)))
        )
