"""Sorting each variable's missing values into updates, which share a model."""

import numpy as np

from misslogit.data.dataset import Dataset
from misslogit.data.sampling.clusters import is_cluster_level
from misslogit.data.sampling.visits import guessed_times
from misslogit.exceptions import DataError
from misslogit.imputation.compatible.accelerated import overrelaxation
from misslogit.imputation.compatible.bins import Bins, bin_count, cut_offs
from misslogit.imputation.compatible.candidates import Likelihood, outcome_likelihood
from misslogit.imputation.compatible.clusters import ClusterEffects, ClusterUpdate, member_updates
from misslogit.imputation.compatible.predictors import State
from misslogit.imputation.compatible.update import Incomplete, Update
from misslogit.imputation.plan import Plan
from misslogit.rendering.notes import Note
from misslogit.rendering.text import listing


def _is_modelled(data: Dataset, j: int, cluster_level: bool) -> bool:
    """Whether the analysis model's likelihood depends on a variable."""
    terms = np.flatnonzero(data.design.term_reach[:, j])
    if not (cluster_level and data.sampling.is_matched):
        return len(terms) > 0
    if any(len(data.design.terms[t].factors) > 1 for t in terms):
        raise DataError(
            f"{data.names[j]!r} is constant within sets and in an interaction, and whole sets "
            "lack it. It cannot be imputed there, so leave those sets out."
        )
    return False


def _guess_notes(guesses: dict[str, str]) -> list[Note]:
    orders = [f"{order} for {name}" for name, order in guesses.items() if order]
    text = (
        "Many missing values come after a cluster's last observed one, as after dropout, so they "
        f"were drawn in the order of the visits. That order was guessed: "
        f"{listing(orders)}. Name it with time=."
    )
    return [Note(text, "time-guessed")] if orders else []


def plan_updates(data: Dataset, plan: Plan, state: State) -> tuple[list[Update], list[Note]]:
    """In the order of their turns, and a note on what was guessed."""
    layout, sampling, updates, guesses = state.layout, data.sampling, list[Update](), {}
    strengths, use_outcome = overrelaxation(layout, state.mask), plan.augmentation.use_response
    weights = None if sampling.weights is None else sampling.weights.astype(np.float32)
    complete = {data.names[k]: data.values[:, k] for k in np.flatnonzero(~data.incomplete)}
    drawn = [j for j in plan.order if not data.design.is_derived[j]]
    for j in [layout.outcome, *drawn] if layout.knows_more else drawn:
        missing, variable = state.mask[:, j], data.variables_and_outcome[j]
        seen, is_outcome = state.values[~missing, j], j == layout.outcome
        if not missing.any() or np.ptp(seen) == 0:  # a constant stays as it is
            continue
        cluster_level = not is_outcome and is_cluster_level(data.values[:, j], sampling)
        modelled = not is_outcome and _is_modelled(data, j, cluster_level) and use_outcome
        usable = layout.usable(j) & (use_outcome | is_outcome | ~layout.sources[:, -1])
        informative = usable.copy()
        informative[layout.y] &= layout.knows_more or not modelled
        cuts = cut_offs(data.design, j, state.values) if modelled else ()
        bins, effects = (
            Bins.learn(seen, variable, bin_count(len(seen), layout.unexplained(j)), cuts),
            None,
        )
        if layout.clusters is not None and not cluster_level:
            state.multiply()
            effects = ClusterEffects(state, j, bins, usable)
            unexplained = min(layout.unexplained(j), effects.within)
            bins = Bins.learn(seen, variable, bin_count(len(seen), unexplained), cuts)
        likelihood = Likelihood(state.model, j, bins.donors) if modelled else None
        incomplete = Incomplete(
            j=j,
            bins=bins,
            bounds=None if is_outcome else plan.steps[j].bounds,
            likelihood=outcome_likelihood if is_outcome else likelihood,
            usable=usable,
            informative=informative,
            sampling=weights,
            overrelaxation=strengths[:, j],
            censored=j in data.censored_limits,
        )
        if cluster_level:
            updates.append(ClusterUpdate(incomplete, state))
        elif effects is None:
            updates.append(Update(incomplete, state, missing, ~missing))
        else:
            times = sampling.times
            if times is None and not sampling.is_matched:
                times, guesses[variable.name] = guessed_times(effects.clusters, missing, complete)
            updates += member_updates(incomplete, state, effects, times, sampling.is_matched)
    return updates, _guess_notes(guesses)
