"""The classes of the objects that ``fit`` and its results return.

They are public for type annotations and ``isinstance``. Their constructors are not.
"""

from misslogit.results.base import Results
from misslogit.results.coefficients import CoefficientResults
from misslogit.results.covariates import CovariateModel
from misslogit.results.ecosystem import register_with_stargazer as _register_with_stargazer
from misslogit.results.estimates import HypothesisTest
from misslogit.results.joint import JointResults
from misslogit.results.margins import MarginalEffects
from misslogit.results.mice import MICEResults
from misslogit.results.pattern import PatternResults
from misslogit.results.pooled import PooledEstimates
from misslogit.results.prediction import Prediction
from misslogit.results.shrunk import ShrunkPatternResults
from misslogit.results.single import CompleteCaseResults, MeanImputeResults
from misslogit.results.stack import StackedResults
from misslogit.results.summary import Summary

__all__ = [
    "CoefficientResults",
    "CompleteCaseResults",
    "CovariateModel",
    "HypothesisTest",
    "JointResults",
    "MICEResults",
    "MarginalEffects",
    "MeanImputeResults",
    "PatternResults",
    "PooledEstimates",
    "Prediction",
    "Results",
    "ShrunkPatternResults",
    "StackedResults",
    "Summary",
]

_register_with_stargazer()
