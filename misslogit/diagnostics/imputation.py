"""Checks on the sampling behind MICE and SAEM."""

import numpy as np
import pandas as pd

from misslogit.data.options import check_count
from misslogit.exceptions import OptionError
from misslogit.imputation.mixing import MIN_ITERATIONS, scale_reduction, second_half
from misslogit.results.base import fit_of
from misslogit.results.joint import JointFit, JointResults
from misslogit.results.mice import MICEResults
from misslogit.results.mice_fit import MICEFit

_SEGMENTS = 4


def imputed_fit(results: object, purpose: str) -> MICEFit | JointFit:
    """The state of a result that filled in some missing values."""
    fit = fit_of(results, purpose)
    if not isinstance(fit, MICEFit | JointFit):
        raise OptionError(
            f"{purpose} needs a result of method='mice' or 'saem', not {type(results).__name__}."
        )
    if not fit.data.incomplete_names:
        text = f"{purpose} has nothing to show, because no missing value was imputed."
        text += " It does not take censored values." * bool(fit.data.censored_limits)
        raise OptionError(" ".join([text, *fit.data.flow.remarks()]))
    return fit


def rhat(results: MICEResults | JointResults) -> pd.DataFrame:
    """Check that the imputations have converged, by Gelman and Rubin's R-hat.

    Values above 1.2 call for a longer run; that limit rises to 1.4 with four iterations. After
    multiple imputation it compares the chains over the second half of their iterations. After
    "saem" it compares the four quarters of the averaged steps, on the scale of each coefficient's
    standard error.

    Parameters
    ----------
    results : MICEResults or JointResults
        A fit by "saem", or by "mice" with at least two imputations and four iterations.

    Returns
    -------
    DataFrame
        After "mice", a row for each incomplete variable, with the R-hat of the ``mean`` and of the
        standard deviation (``sd``) of its imputed values. After "saem", a row for each coefficient,
        with the column ``rhat``.

    See Also
    --------
    plot_traces : Draw the chains.

    Examples
    --------
    >>> from misslogit import MissLogit, datasets, diagnostics
    >>> data = datasets.load_nhanes()
    >>> results = MissLogit.from_formula("diabetes ~ age + bmi", data, n_imputations=4).fit(rng=0)
    >>> diagnostics.rhat(results)
              mean    sd
    variable
    bmi        ...
    """
    fit = imputed_fit(results, "rhat")
    if isinstance(fit, MICEFit):
        traces = fit.traces
        if len(traces) < 2 or traces.shape[1] < MIN_ITERATIONS:
            raise OptionError("rhat needs n_imputations of at least 2 and n_iter of at least 4.")
        names = pd.Index(fit.data.incomplete_names, name="variable")
        return pd.DataFrame(scale_reduction(second_half(traces)), names, ["mean", "sd"])
    length = fit.averaged // _SEGMENTS
    if fit.trace is None or length < 2:
        raise OptionError("rhat needs a run of method='saem' that went beyond its burn-in.")
    # Steps are autocorrelated by design, so their own spread is no yardstick.
    means = fit.trace[-length * _SEGMENTS :].reshape(_SEGMENTS, length, -1).mean(axis=1)
    return np.sqrt(1 + means.var(axis=0, ddof=1) / results.bse**2).to_frame("rhat")


def imputed_table(results: MICEResults | JointResults, *, bins: int = 20) -> pd.DataFrame:
    """Compare the observed and the imputed distribution of each incomplete variable.

    The two may rightly differ when values are missing at random, so look for what is implausible.

    Parameters
    ----------
    results : MICEResults or JointResults
        A fit by "mice", "saem" or "em".
    bins : int, default 20
        The number of bins of equal width for a number.

    Returns
    -------
    DataFrame
        A row for each variable and level, or each bin from ``left`` to ``right``. ``observed`` and
        ``imputed`` are the shares of the values there, and ``lowest`` and ``highest`` are the range
        of the imputed share over the imputations.

    See Also
    --------
    plot_imputed : Draw the table.

    Examples
    --------
    >>> from misslogit import MissLogit, datasets, diagnostics
    >>> data = datasets.load_nhanes()
    >>> model = MissLogit.from_formula("diabetes ~ age + health", data, n_imputations=2)
    >>> results = model.fit(rng=0)
    >>> table = diagnostics.imputed_table(results)
    >>> table.loc["health", ["observed"]].round(2)
               observed
    value
    Excellent      0.09
    Very good      0.24
    Good           0.42
    Fair           0.22
    Poor           0.03
    """
    fit = imputed_fit(results, "imputed_table")
    data, tables = fit.data, {}
    if isinstance(fit, MICEFit):
        draws = np.array(
            [np.column_stack([c.complete(data.values), c.outcome(data.y)]) for c in fit.chains]
        )
        names = [variable.name for variable in data.variables_and_outcome]
    else:
        draws = fit.draws
        names = [fit.space.name(j) for j in range(len(data.names))]
    variables, mask = data.variables_and_outcome, data.mask_and_lost
    for j in np.flatnonzero(mask.any(axis=0)).tolist():
        gaps, column = mask[:, j], draws[:, :, j]
        distinct = np.unique(column)
        if variables[j].categorical or len(distinct) <= 2:
            edges = np.append(distinct, np.inf)
            bounds = np.full((2, len(distinct)), np.nan)
            levels = variables[j].levels
            labels = [str(levels[int(v)]) if levels else f"{v:g}" for v in distinct]
        else:
            edges = np.linspace(distinct[0], distinct[-1], check_count("bins", bins) + 1)
            bounds = np.array([edges[:-1], edges[1:]])
            labels = [f"{left:.4g} to {right:.4g}" for left, right in bounds.T]
        shares = np.array([np.histogram(draw[gaps], edges)[0] for draw in column]) / gaps.sum()
        columns = {
            "left": bounds[0],
            "right": bounds[1],
            "observed": np.histogram(column[0, ~gaps], edges)[0] / (~gaps).sum(),
            "imputed": shares.mean(axis=0),
            "lowest": shares.min(axis=0),
            "highest": shares.max(axis=0),
        }
        tables[names[j]] = pd.DataFrame(columns, labels)
    table = pd.concat(tables, names=["variable", "value"])
    table.attrs["labels"] = data.labels  # for the plots
    return table
