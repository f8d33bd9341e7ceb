"""Fitting models together with out-of-sample predictions for their training rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from misslogit.arrays import Array
from misslogit.data.dataset import Dataset
from misslogit.exceptions import MissLogitError
from misslogit.inference.control import Control
from misslogit.inference.specification import Fit, Specification
from misslogit.runtime.tasks import run_tasks, spawn_seeds

_LARGE_CELLS = 50_000  # rows × variables, from which three folds do as well as five

Fold = tuple[Array, Array]  # training rows, and test rows


@dataclass(frozen=True)
class CrossFit:
    fit: Fit
    held_out: Array  # each row's probability from a fit without it


def fold_count(data: Dataset) -> int:
    units = int(data.sampling.units(len(data.y)).max()) + 1
    return min(3 if data.values.size > _LARGE_CELLS else 5, units)


def make_folds(data: Dataset, rng: np.random.Generator) -> list[Fold]:
    """Training and test rows, balanced on the outcome. A cluster or survey unit stays together."""
    units = data.sampling.units(len(data.y))
    rates = np.bincount(units, data.y) / np.bincount(units)
    count, shuffled = fold_count(data), rng.permutation(len(rates))
    fold = np.empty(len(shuffled), np.intp)
    fold[shuffled[np.argsort(rates[shuffled], kind="stable")]] = np.arange(len(fold)) % count
    fold = fold[units]
    # A fit needs both outcomes and a value of every variable, even if that lends it a test row.
    needs, folds = np.column_stack([data.y == 0, data.y == 1, ~data.mask]), []
    for k in range(count):
        training = fold != k
        training[np.argmax(needs[:, ~np.any(needs[training], axis=0)], axis=0)] = True
        folds.append((np.flatnonzero(training), np.flatnonzero(fold == k)))
    return folds


def _fit_part(
    spec: Specification, fold: Fold | None, control: Control
) -> Fit | Array | MissLogitError:
    """The fit to all the rows, or one fold's predictions, or the error that either gave."""
    try:
        if fold is None:
            return spec.fit(control)
        # The folds share the design, so that their predictions are of the same model.
        fit = Specification(spec.data.take(fold[0]), spec.method).fit(control)
        return fit.probabilities(spec.data.values[fold[1]])
    except MissLogitError as error:
        return error


def cross_fit(
    specs: Sequence[Specification], folds: Sequence[Fold], control: Control
) -> list[CrossFit | MissLogitError]:
    """Fit each model to all the rows and to the same folds."""
    parts = [(spec, fold) for spec in specs for fold in (None, *folds)]
    controls = [
        Control(np.random.default_rng(seed), maxiter=control.maxiter, tol=control.tol, rough=True)
        for seed in spawn_seeds(control.rng, len(parts))
    ]
    found = run_tasks(
        _fit_part,
        [(*part, own) for part, own in zip(parts, controls, strict=True)],
        n_jobs=control.n_jobs,
        progress=control.progress,
        label="Folds",
        prefer="threads",
    )
    order = np.argsort(np.concatenate([test for _, test in folds]))
    fits: list[CrossFit | MissLogitError] = []
    for start in range(0, len(found), len(folds) + 1):
        own = found[start : start + len(folds) + 1]
        errors = [part for part in own if isinstance(part, MissLogitError)]
        whole, held_out = cast(Fit, own[0]), cast(list[Array], own[1:])
        fits.append(errors[0] if errors else CrossFit(whole, np.concatenate(held_out)[order]))
    return fits
