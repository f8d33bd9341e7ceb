"""Data with a known truth, after Muller, Scornet and Josse, *When Pattern-by-Pattern Works*."""

from misslogit.simulation.amputation import ampute
from misslogit.simulation.plots import plot_learning_curves
from misslogit.simulation.random_worlds import RandomWorld
from misslogit.simulation.scenarios import SCENARIOS, Sample, Scenario
from misslogit.simulation.study import run_study, study_samples, summarize_study
from misslogit.simulation.theory import PatternTheory, pattern_theory
from misslogit.simulation.worlds import WORLDS, WorldSample, sample_world

__all__ = [
    "SCENARIOS",
    "WORLDS",
    "PatternTheory",
    "RandomWorld",
    "Sample",
    "Scenario",
    "WorldSample",
    "ampute",
    "pattern_theory",
    "plot_learning_curves",
    "run_study",
    "sample_world",
    "study_samples",
    "summarize_study",
]
