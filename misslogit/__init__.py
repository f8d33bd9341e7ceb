"""Logistic regression with missing covariates."""

from misslogit import datasets, diagnostics, exceptions, results, simulation
from misslogit.models.base import MissLogit
from misslogit.models.complete_case import CompleteCaseLogit
from misslogit.models.em import EMLogit
from misslogit.models.mean import MeanImputeLogit
from misslogit.models.mice import MICELogit
from misslogit.models.pattern import PatternLogit
from misslogit.models.saem import SAEMLogit
from misslogit.models.stack import StackedLogit
from misslogit.results.pooled import pool

__version__ = "0.1.0"

__all__ = [
    "CompleteCaseLogit",
    "EMLogit",
    "MICELogit",
    "MeanImputeLogit",
    "MissLogit",
    "PatternLogit",
    "SAEMLogit",
    "StackedLogit",
    "datasets",
    "diagnostics",
    "exceptions",
    "pool",
    "results",
    "simulation",
]
