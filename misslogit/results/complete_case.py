"""Results of a fit to the complete cases."""

from misslogit.rendering.text import Label
from misslogit.results.coefficient_fit import Description
from misslogit.results.single import SingleFit, SingleFitResults
from misslogit.storage.records import record


@record("complete_case_results")
class CompleteCaseFit(SingleFit):
    fills = None

    def approach(self, label: Label) -> str:
        return (
            f"The analysis was restricted to the {self.nobs:,} complete cases of "
            f"{int(self.data.counts.sum()):,}, assuming that being complete did not depend on the "
            "outcome, given the covariates."
        )

    def description(self) -> Description:
        dropped = int(self.data.counts.sum()) - self.nobs
        remark = (
            f"{dropped} incomplete {'row was' if dropped == 1 else 'rows were'} dropped. That is "
            "valid if being complete does not depend on the outcome, given the covariates."
        )
        return self.described_as("Complete cases", remark)


class CompleteCaseResults(SingleFitResults, of=CompleteCaseFit):
    """The result of a fit to the complete rows (``method="cc"``).

    Each pattern of a pattern-by-pattern fit has one too.

    See Also
    --------
    misslogit.CompleteCaseLogit : The model and its options.

    Examples
    --------
    >>> from misslogit import MissLogit, datasets
    >>> data = datasets.load_nhanes()
    >>> results = MissLogit.from_formula("diabetes ~ age + bmi", data, method="cc").fit()
    >>> results.nobs, round(results.aic, 1)
    (5010, 3773.8)
    """
