"""Scoring a fit, overall and on each missingness pattern."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from misslogit.arrays import Array
from misslogit.data.dataset import Dataset
from misslogit.data.formula.factors import IDENTITY
from misslogit.data.formula.grouping import label_key
from misslogit.data.formula.outcome import Outcome, read_labels
from misslogit.data.options import check_between
from misslogit.data.reading.frames import Columns
from misslogit.data.sampling.flow import Fate, Flow
from misslogit.diagnostics.scores import auc_interval, calibration_pvalue, score
from misslogit.exceptions import DataError, OptionError
from misslogit.inference.estimates import critical_value
from misslogit.prediction.predictor import Predictor, contents_of
from misslogit.rendering.report import Report
from misslogit.rendering.text import listing, shorten
from misslogit.rendering.words import Labels
from misslogit.results.base import Results, fit_of
from misslogit.runtime.tasks import single_threaded

OVERALL = "(overall)"
_UNWEIGHTED = "A predictor knows no weights or clusters, so each row counts once, as independent."
_MCB = "MCB is biased upward in few rows, so compare it only between similar sizes."


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation(Report):
    """A model's performance overall and in each pattern of missing values, from ``evaluate``.

    Attributes
    ----------
    table : DataFrame
        A row "(overall)", and then one for each pattern. The columns are:

        - ``rows`` and ``events``;
        - ``observed`` and ``predicted``, the event rate and the mean probability;
        - ``auc``, the area under the ROC curve, with ``auc_lower`` and ``auc_upper``;
        - ``brier`` and ``log_loss``;
        - ``misclassification``, the error rate at a threshold of 0.5;
        - ``mcb``, the part of the Brier score that is due to miscalibration;
        - ``calibration_p``, which tests a calibration intercept of 0 and a slope of 1;
        - ``miscalibrated``, whether that test rejects after Bonferroni's correction.
    notes : tuple of str
        Cautions about the figures.
    in_sample : bool
        Whether most of the rows were used to fit the model.
    alpha : float
        One minus the confidence level of the intervals.

    Examples
    --------
    >>> from misslogit import MissLogit, datasets, diagnostics
    >>> data = datasets.load_nhanes()
    >>> results = MissLogit.from_formula("diabetes ~ age + bmi", data, method="em").fit()
    >>> diagnostics.evaluate(results).by_pattern[["rows", "observed", "predicted"]].round(3)
              rows  observed  predicted
    pattern
    complete  5010     0.163      0.163
    bmi         88     0.239      0.247
    """

    in_sample: bool
    alpha: float = 0.05
    _labels: Labels = field(default_factory=dict)
    _title = "Performance, by pattern of missing values"

    @property
    def overall(self) -> pd.Series:
        """The figures for all the rows together."""
        return self.table.drop(columns="miscalibrated").iloc[0]

    @property
    def by_pattern(self) -> pd.DataFrame:
        """The figures for each pattern, the most frequent first."""
        return self.table.iloc[1:].copy()

    def _shown(self) -> pd.DataFrame:
        shown = self.table[(np.arange(len(self.table)) <= 20) | self.table["miscalibrated"]]
        flags = np.where(shown["miscalibrated"], "yes", "")
        shown = shown.drop(columns=["events", "calibration_p"]).assign(miscalibrated=flags)
        return shown.rename(index=lambda label: shorten(label, 40))


def _figures(data: Dataset, p: Array, alpha: float) -> dict[str, float]:
    y = data.y
    weights = data.weights
    df = np.array([data.sampling.variance.df])
    auc, lower, upper = auc_interval(y, p, np.ravel(critical_value(alpha, df))[0], data.sampling)
    counts = {"rows": int(data.counts.sum()), "events": int(data.counts @ y)}
    rates = {
        "observed": np.average(y, weights=weights),
        "predicted": np.average(p, weights=weights),
    }
    interval = {"auc": auc, "auc_lower": lower, "auc_upper": upper}
    calibration = {"calibration_p": calibration_pvalue(y, p, data.sampling)}
    return counts | rates | interval | score(y, p, weights) | calibration


def _trained_share(training: Dataset, values: Array, y: Array, index: pd.Index) -> float:
    """The share of rows that are training rows, by their values or else also by their labels."""

    def fingerprints(values: Array, y: Array, labels: pd.Index | None) -> pd.Series:
        frame = pd.DataFrame(np.column_stack([values[:, training.modelled], y]), index=labels)
        return pd.util.hash_pandas_object(frame.fillna(np.inf), index=labels is not None)

    known = fingerprints(training.values, training.y, None)
    if known.nunique() > 0.95 * len(known):  # then equal values are seldom a coincidence
        chance = known.duplicated(keep=False).mean()
        return float((fingerprints(values, y, None).isin(known).mean() - chance) / (1 - chance))
    labelled = fingerprints(training.values, training.y, training.row_index)
    same = fingerprints(values, y, index).isin(labelled).to_numpy()
    # Two files may number their rows alike, and then some rows agree by chance.
    common = fingerprints(values, y, None).map(known.value_counts(normalize=True)).fillna(0)
    chances = common.to_numpy() * index.to_flat_index().isin(training.row_index.to_flat_index())
    excess = same.sum() - chances.sum()
    if same.all() or excess <= 3 * np.sqrt(chances @ (1 - chances)):
        return float(same.all())
    return float(excess / (len(same) - chances.sum()))


def _table(scored: Dataset, p: Array, alpha: float) -> tuple[pd.DataFrame, list[str]]:
    """Of the rows that have a prediction, with the notes that any such table has."""
    if np.isnan(p).all():
        raise DataError("No row has both an outcome and a prediction.")
    unpredicted = int(scored.counts @ np.isnan(p))
    scored, p = scored.take(np.flatnonzero(~np.isnan(p))), p[~np.isnan(p)]
    groups = [np.arange(len(p)), *scored.patterns.rows]
    labels = pd.Index([OVERALL, *scored.patterns.labels], name="pattern")
    table = pd.DataFrame([_figures(scored.take(rows), p[rows], alpha) for rows in groups], labels)
    table["miscalibrated"] = table["calibration_p"] * table["calibration_p"].count() < alpha
    notes = []
    if flagged := [shorten(label, 40) for label in labels[table["miscalibrated"]]]:
        notes.append(f"Miscalibrated: {listing(f'[{label}]' for label in flagged)}.")
    if unpredicted:
        notes.append(
            f"{unpredicted} row(s) have no prediction, being incomplete, and were left out."
        )
    return table, notes


def _evaluate_predictor(predictor: Predictor, data: object, alpha: float) -> Evaluation:
    """It knows its event only as text, and neither the training rows nor any weights."""
    if data is None:
        raise OptionError("A predictor holds no rows, so evaluate needs the data to score.")
    own, columns = contents_of(predictor), Columns(data)
    name, _, event = predictor.event.rpartition(" = ")
    if predictor.event.startswith("cbind("):
        raise OptionError("A predictor cannot score counts. Pass the result itself to evaluate.")
    if name not in columns.positions:
        raise DataError(f"Scoring needs the outcome, but the data have no column {name!r}.")
    variable, codes = read_labels(columns[name], name)
    keys = [label_key(level) for level in variable.levels]
    wanted = {event, event.removesuffix(".0"), {"True": "1", "1": "True"}.get(event)}
    if len(keys) != 2 or not wanted & {*keys}:
        raise DataError(
            f"{name!r} must have two values, one of them {event!r}, but has {listing(keys)}."
        )
    y = np.where(np.isnan(codes), np.nan, codes == (keys[1] in wanted))
    values, index = own.reader.read(data, complete_only=own.complete_only)
    design, outcome = own.reader.design, Outcome(variable, IDENTITY, (name,))
    rows = Dataset(
        None, outcome, design, values, y, index, Flow.whole(len(y)), (), design.unused, None, ()
    )
    p = predictor.predict(data).to_numpy()[~rows.lost]
    table, notes = _table(rows.take(np.flatnonzero(~rows.lost)), p, alpha)
    notes += [f"{rows.lost.sum()} row(s) have no outcome, and were left out."] * bool(
        rows.lost.any()
    )
    return Evaluation(table, (*notes, _UNWEIGHTED, _MCB), False, alpha)


def evaluate(
    results: Results | Predictor, data: object = None, *, alpha: float = 0.05
) -> Evaluation:
    """Score a model's predictions, overall and in each pattern of missing values.

    A good average can hide a bad pattern. A pattern is marked as miscalibrated if a test of its
    calibration intercept and slope rejects at level ``alpha``, with Bonferroni's correction. The
    area under the ROC curve (AUC) has DeLong's interval, or Newcombe's with fewer than 20 of either
    outcome. A pattern with only one outcome has no AUC.

    Parameters
    ----------
    results : Results or Predictor
        The fit of any method.
    data : DataFrame, optional
        Rows with the outcome, as for an external validation. The default is the training rows,
        which flatter the model.
    alpha : float, default 0.05
        The level of the tests, and one minus the confidence level of the intervals.

    Returns
    -------
    Evaluation
        Print it, or take the AUC, the Brier score and the other figures from its ``table``.

    See Also
    --------
    plot_evaluation : Draw the figures by pattern.
    validate : Correct the figures of the training rows for overfitting.

    Examples
    --------
    >>> from misslogit import MissLogit, datasets, diagnostics
    >>> data = datasets.load_nhanes()
    >>> train, test = data.iloc[:3000], data.iloc[3000:]
    >>> results = MissLogit.from_formula("diabetes ~ age + bmi", train, method="em").fit()
    >>> diagnostics.evaluate(results, test).table[["rows", "events", "auc", "brier"]].round(2)
               rows  events   auc  brier
    pattern
    (overall)  2098     339  0.78   0.12
    complete   2064     333  0.78   0.12
    bmi          34       6  0.55   0.16
    """
    alpha = check_between("alpha", alpha)
    if isinstance(results, Predictor):
        return _evaluate_predictor(results, data, alpha)
    fit = fit_of(results, "evaluate")
    training = fit.data
    fit.spec.dependence.require_risks("evaluate")
    if data is None:
        fit.require_fixed_rows("evaluate on the training data")
    scored = training.read_scored(data, fit.spec.method.complete_only)
    training.reader.warn_about(scored.values, complete_only=False, new=data is not None)
    with single_threaded():
        clusters = training.sampling.groups if data is None else training.read_clusters(data)
        rows = ~training.lost if data is None else scored.origin
        p = fit.probabilities(
            scored.values, None if clusters is None else clusters[rows], scored.limits
        )
    flow, (table, said) = scored.flow, _table(scored, p, alpha)
    scored = scored.take(np.flatnonzero(~np.isnan(p)))
    share = _trained_share(training, scored.values, scored.y, scored.row_index)
    notes = []
    if share > 0.05:
        notes.append(
            f"In-sample: {share:.0%} of these rows were used to fit the model, so the figures "
            "are optimistic. Use new rows or cross_validate."
        )
    notes += said
    if data is None:
        notes += flow.remarks()
    elif lost := flow.count(Fate.NO_OUTCOME):
        notes.append(f"{lost} row(s) have no outcome, and were left out.")
    if data is not None and training.flow.left_out.keys() & {
        Fate.OUTSIDE,
        Fate.OUTSIDE_OR_NO_WEIGHT,
    }:
        notes.append("The fit left some rows out. Any subset= was not applied to these rows.")
    if scored.sampling.variance.is_robust:
        notes.append("The figures and their intervals allow for the weights and the clusters.")
    notes.append(_MCB)
    return Evaluation(table, tuple(notes), share > 0.5, alpha, training.labels)
