"""Results pooled over multiple imputations, and further analyses of the same imputations."""

from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
import pandas as pd

from misslogit.data.imputations import long_frame
from misslogit.data.sampling.rows import one_row_each
from misslogit.inference.views import PooledView
from misslogit.rendering.notes import warn_once
from misslogit.results.base import present
from misslogit.results.coefficients import CoefficientResults
from misslogit.results.mice_fit import MICEFit
from misslogit.results.refitting import refitted
from misslogit.runtime.tasks import single_threaded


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
            whole = fit.data.frame((own := fit.completion(k)).values, own.y)
            if fit.data.sampling.counts is not None:  # then nothing is missing
                return whole.iloc[one_row_each(fit.counts, whole.shape[1])]
            return whole if fit.selected is None else whole[fit.selected[k]]

        return _Frames(len(fit.chains), frame)

    @property
    def traces(self) -> pd.DataFrame:
        """The mean and standard deviation of the imputed values, as each chain goes on.

        The columns are ``chain``, ``iteration``, ``variable``, ``mean`` and ``sd``. For a category,
        the last two describe the positions of its levels.
        """
        traces, data = self._fit.traces, self._fit.data
        names = data.incomplete_names
        index = pd.MultiIndex.from_product(
            [range(len(traces)), range(1, traces.shape[1] + 1), names],
            names=["chain", "iteration", "variable"],
        )
        frame = pd.DataFrame(traces.reshape(-1, 2), index, ["mean", "sd"]).reset_index()
        frame.attrs["labels"] = data.labels  # for the plots
        return frame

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

    def _printed_frame(self, alpha: float, exponentiate: bool) -> pd.DataFrame:
        frame = self.summary_frame(alpha, exponentiate)
        if self._fit.is_pooled:
            return frame
        normal = {"t": "z", "P>|t|": "P>|z|"} if np.isinf(self._fit.variance.df) else {}
        return frame.loc[:, :"ci_upper"].rename(columns=normal)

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
            fit = refitted(self._fit, formula, subset)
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
            fit.data,
            data,
            ((c.complete(fit.data.values), c.outcome(fit.data.y)) for c in fit.chains),
        )
