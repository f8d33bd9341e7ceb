"""What an analyst asks before and after a fit.

Each function returns a table or a small result, and each ``plot_`` function draws one.
"""

from misslogit.diagnostics.calibration import (
    BrierDecomposition,
    brier_decomposition,
    calibration_line,
    hosmer_lemeshow,
    reliability_curve,
)
from misslogit.diagnostics.comparison import Comparison, compare
from misslogit.diagnostics.cross_validation import CrossValidation, cross_validate
from misslogit.diagnostics.curves import decision_curve, roc_curve, smooth_calibration
from misslogit.diagnostics.evaluation import Evaluation, evaluate
from misslogit.diagnostics.imputation import imputed_table, rhat
from misslogit.diagnostics.missingness import (
    little_test,
    missingness_summary,
    pattern_table,
    variable_table,
)
from misslogit.diagnostics.plots.coefficients import (
    plot_comparison,
    plot_pattern_coefficients,
    plot_tipping_point,
)
from misslogit.diagnostics.plots.curves import (
    plot_decision_curve,
    plot_roc_curve,
    plot_smooth_calibration,
)
from misslogit.diagnostics.plots.effects import plot_effects, plot_forest, plot_random_effects
from misslogit.diagnostics.plots.imputation import plot_imputed, plot_traces
from misslogit.diagnostics.plots.missingness import plot_patterns, plot_variables
from misslogit.diagnostics.plots.performance import (
    plot_cross_validation,
    plot_evaluation,
    plot_reliability,
)
from misslogit.diagnostics.sensitivity import TippingPoint, tipping_point
from misslogit.diagnostics.validation import Validation, validate

__all__ = [
    "BrierDecomposition",
    "Comparison",
    "CrossValidation",
    "Evaluation",
    "TippingPoint",
    "Validation",
    "brier_decomposition",
    "calibration_line",
    "compare",
    "cross_validate",
    "decision_curve",
    "evaluate",
    "hosmer_lemeshow",
    "imputed_table",
    "little_test",
    "missingness_summary",
    "pattern_table",
    "plot_comparison",
    "plot_cross_validation",
    "plot_decision_curve",
    "plot_effects",
    "plot_evaluation",
    "plot_forest",
    "plot_imputed",
    "plot_pattern_coefficients",
    "plot_patterns",
    "plot_random_effects",
    "plot_reliability",
    "plot_roc_curve",
    "plot_smooth_calibration",
    "plot_tipping_point",
    "plot_traces",
    "plot_variables",
    "reliability_curve",
    "rhat",
    "roc_curve",
    "smooth_calibration",
    "tipping_point",
    "validate",
    "variable_table",
]
