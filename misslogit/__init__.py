"""Logistic regression with missing covariates."""

from misslogit import datasets, diagnostics, exceptions, results, simulation, tables
from misslogit.data.sampling.survey import Survey
from misslogit.imputation.shifts import Shift
from misslogit.inference.pooling import pool
from misslogit.models.base import MissLogit
from misslogit.models.complete_case import CompleteCaseLogit
from misslogit.models.em import EMLogit
from misslogit.models.mean import MeanImputeLogit
from misslogit.models.mice import MICELogit
from misslogit.models.pattern import PatternLogit
from misslogit.models.saem import SAEMLogit
from misslogit.models.stack import StackedLogit
from misslogit.prediction.predictor import Predictor
from misslogit.results.loading import load
from misslogit.storage.version import __version__

__all__ = [
    "CompleteCaseLogit",
    "EMLogit",
    "MICELogit",
    "MeanImputeLogit",
    "MissLogit",
    "PatternLogit",
    "Predictor",
    "SAEMLogit",
    "Shift",
    "StackedLogit",
    "Survey",
    "__version__",
    "datasets",
    "diagnostics",
    "exceptions",
    "load",
    "pool",
    "results",
    "simulation",
    "tables",
]
