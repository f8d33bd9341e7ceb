"""Choosing a ridge from the data, by the marginal likelihood of one completed data set."""

from misslogit.imputation.chain import run_chain
from misslogit.imputation.imputers import chained
from misslogit.imputation.plan import Request, make_plan
from misslogit.inference.analysis import fit_rows
from misslogit.inference.control import Control
from misslogit.inference.found import Completion
from misslogit.inference.specification import Specification

_PASSES = 2


def chosen_ridge(spec: Specification, control: Control) -> float:
    """Gaps are filled by matching with the outcome, since constants would flatten the slopes."""
    data, values, y = spec.data, spec.data.values[spec.used], spec.data.y[spec.used]
    if data.incomplete_names and not spec.method.complete_only:
        requests = [Request(chained("pmm", v.categorical)) for v in data.variables]
        # A fixed seed, so that a method without random numbers gives one result.
        chain = run_chain(make_plan(data, requests, True, False), values, data.y, 0, _PASSES)
        values, y = chain.complete(values), chain.outcome(y)
    rows = Completion(values, data.mask[spec.used], data.weights[spec.used], y)
    return float(fit_rows(spec, rows, Control(control.rng), "evidence").penalty or 0.0)
