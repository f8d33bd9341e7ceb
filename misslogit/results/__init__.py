"""The classes of the objects that ``fit`` and its results return.

They are public for type annotations and ``isinstance``. Their constructors are not.
"""

from misslogit.inference.effects.answers import Effects
from misslogit.inference.effects.margins import MarginalEffects
from misslogit.inference.estimates import HypothesisTest
from misslogit.inference.pooling import PooledEstimates
from misslogit.inference.prediction import Prediction
from misslogit.rendering.summary import Summary
from misslogit.results.base import Results
from misslogit.results.coefficients import CoefficientResults
from misslogit.results.complete_case import CompleteCaseResults
from misslogit.results.covariates import CovariateModel
from misslogit.results.ecosystem import register_with_stargazer as _register_with_stargazer
from misslogit.results.joint import JointResults
from misslogit.results.mean import MeanImputeResults
from misslogit.results.mice import MICEResults
from misslogit.results.predictive.pattern import PatternResults
from misslogit.results.predictive.shrunk import ShrunkPatternResults
from misslogit.results.predictive.stack import StackedResults
from misslogit.results.subgroups import Subgroups

__all__ = [
    "CoefficientResults",
    "CompleteCaseResults",
    "CovariateModel",
    "Effects",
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
    "Subgroups",
    "Summary",
]

_register_with_stargazer()
