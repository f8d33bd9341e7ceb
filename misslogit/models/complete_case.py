"""Complete-case analysis."""

from misslogit.models.base import MissLogit
from misslogit.models.control import Control
from misslogit.models.repairs import glm_notes
from misslogit.numerics.glm import GLMFit
from misslogit.results.single import CompleteCaseResults


class CompleteCaseLogit(MissLogit[CompleteCaseResults], method="cc"):
    """Fit the rows that have every variable of the formula, and drop the others.

    Levels, centres and knots come from the complete rows too. It cannot predict for an
    incomplete row. The options are those of :class:`MissLogit`.
    """

    _complete_only = True

    def _estimate(self, control: Control) -> GLMFit:
        data, rows = self._data, self._used
        x = data.design.matrix(data.values if rows.all() else data.values[rows])
        return control.fit_glm(x, data.y[rows], self.link, self.penalty)

    def _results(self, fit: GLMFit, cov_type: str) -> CompleteCaseResults:
        notes = tuple(glm_notes([fit], self._data.design.labels))
        return CompleteCaseResults(
            self, fit.converged, notes, fit.params, fit.cov, fit.llf, cov_type, fit.penalty
        )

    def _fit(self, control: Control) -> CompleteCaseResults:
        return self._results(self._estimate(control), control.cov_type)
