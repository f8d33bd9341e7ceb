"""Reading the records of earlier format versions as today's.

A migration takes a record's tag and fields and gives those of the next version. The records
that the fields refer to have been built already. A field that is added with a default needs none.
"""

import dataclasses
from typing import Any

import numpy as np

from misslogit.arrays import Array
from misslogit.storage.records import RECORDS
from misslogit.storage.version import FORMAT_VERSION

Fields = dict[str, Any]  # as a file gives them


def _from_version_1(tag: str, fields: Fields) -> tuple[str, Fields]:
    if tag == "model":
        method = RECORDS[f"{fields['method']}_options"](**fields["options"])
        return "specification", {"data": fields["data"], "method": method}
    if tag == "pattern_fit":
        fields["fit"] = fields.pop("results")
    if not tag.endswith("_results"):
        return tag, fields
    fields = {name.lstrip("_"): value for name, value in fields.items()}
    spec = fields["spec"] = fields.pop("model")
    if tag == "mean_impute_results":
        fields["rule"] = spec.method.fill if isinstance(spec.method.fill, str) else "constant"
    if tag == "joint_results":
        fields["maximiser"] = spec.method
    if tag == "mice_results":
        del fields["params"], fields["cov"]
    return tag, fields


# Notes had a kind and no code. These beginnings are those of the two releases, and so are fixed.
_CODES_BY_BEGINNING = {
    "Stepwise selection": "stepwise",
    "The chains have not mixed": "not-mixed",
    "The imputations were made with the same coefficients": "pooled-subset",
    "Observed at only one value": "one-outcome",
}
_CODES_BY_KIND = {
    "separation": "separation",
    "aliasing": "aliased",
    "collinearity": "collinear",
    "convergence": "not-converged",
    "warning": "saved-warning",
    "method": "saved-method",
    "info": "saved-remark",
}


def _note_code(text: str, kind: str) -> str:
    if " is never observed where " in text:
        return "never-observed"
    known = (code for start, code in _CODES_BY_BEGINNING.items() if text.startswith(start))
    return next(known, _CODES_BY_KIND[kind])


def _variance(
    groups: object = None,
    correction: bool = True,
    few: int = 0,
    student: int = 0,
    strata: Fields | None = None,
) -> tuple[str, Fields]:
    """One record was every robust estimator."""
    if groups is None:
        return "robust_variance", {}
    if strata is not None:
        layout = {"strata": strata["of_unit"], "fractions": strata["fractions"]}
        return "linearised_variance", {"groups": groups, **layout}
    limits = {"jackknife_below": few, "student_below": student}
    return "clustered_variance", {"groups": groups, "correction": correction, **limits}


def _flow(kept: Array, excluded: int) -> object:
    """Only the numbers of rows that were left out for each reason were saved, not which."""
    fates = np.where(kept, 0, 1).astype(np.int8)  # kept, or without an outcome
    fates[np.flatnonzero(~kept)[:excluded]] = 6  # outside a subset, or without a weight
    return RECORDS["flow"](fates)


_BY_COV_TYPE = {"HC0": "robust_variance", "cluster": "unsaved_clusters"}


def _from_version_2(tag: str, fields: Fields) -> tuple[str, Fields]:
    if tag == "note":
        return tag, {"text": fields["text"], "code": _note_code(fields["text"], fields["kind"])}
    if tag == "sandwich":
        return _variance(**fields)
    if tag == "feature_basis":
        del fields["fixed"]  # which was empty for new rows
    if tag == "binned_law":
        model = fields.pop("model")
        fields |= {"shapes": model["scores"], "used": model["groups"] >= 0}
    if tag == "compatible_row_sampler":
        # After the marker, which is one in a new row, came the variables again, times the marker.
        end = fields["basis"].marker + 1
        fields["laws"] = {
            j: dataclasses.replace(law, columns=law.columns % end)
            for j, law in fields["laws"].items()
        }
    if tag == "dataset":
        fields["flow"] = _flow(fields.pop("has_outcome"), fields.pop("excluded", 0))
    variance, cov_type = fields.pop("sandwich", None), fields.pop("cov_type", None)
    if variance is None and cov_type in _BY_COV_TYPE:
        variance = RECORDS[_BY_COV_TYPE[cov_type]]()
    if tag == "pattern_results":
        variance = fields["fallback"].variance
    if tag in ("shrunk_pattern_results", "stacked_results"):
        variance = fields["spec"].variance
    if tag == "sampling" and variance is not None:
        fields["groups"] = variance.groups
        fields["strata"] = variance.strata[variance.groups] if variance.is_survey else None
    return tag, fields if variance is None else fields | {"variance": variance}


# Version 4 only added fields.
_MIGRATIONS = {1: _from_version_1, 2: _from_version_2, 3: lambda tag, fields: (tag, fields)}
# Records whose fields have moved into the one that held them.
_DISSOLVED = {"odds_ratio_model", "strata"}


def build_record(version: int, tag: str, fields: Fields) -> object:
    """The record that a file of some format version describes."""
    for older in range(version, FORMAT_VERSION):
        tag, fields = _MIGRATIONS[older](tag, fields)
    return fields if tag in _DISSOLVED else RECORDS[tag](**fields)
