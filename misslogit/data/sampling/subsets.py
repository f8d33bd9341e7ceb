"""Reading the option ``subset=``."""

import re
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from misslogit.arrays import Array
from misslogit.data.reading.alignment import option_column
from misslogit.data.reading.cells import typed_decimals
from misslogit.data.reading.frames import Columns
from misslogit.data.reading.variables import is_missing, missing_markers
from misslogit.exceptions import DataError, OptionError

_CLAUSE = r"""(?:`[^`]*`|'[^']*'|"[^"]*"|(?!\b(?:and|or)\b)[^&|])+"""


def without_codes(frame: pd.DataFrame, codes: Mapping[str, Sequence[Hashable]]) -> pd.DataFrame:
    """With each named column missing where it holds one of its codes."""
    for name, own in codes.items():
        if own and isinstance(column := frame.get(name), pd.Series):
            frame = frame.assign(**{name: column.mask(is_missing(column, name, own))})
    return frame


def _names(text: str, word: object) -> bool:
    return re.search(rf"(?<![\w.]){re.escape(str(word))}(\.0*)?(?!\w|\.\d)", text) is not None


def _as_modelled(query: str, frame: pd.DataFrame, na_values: object) -> pd.DataFrame:
    """So that ``age > 40`` leaves out an age of 999, though ``age == 999`` gets to see it."""
    clauses, codes = re.findall(_CLAUSE, query), {}
    for name in (k for k in frame.columns if isinstance(k, str) and k in query):
        own = " ".join(clause for clause in clauses if _names(clause, name))
        codes[name] = [code for code in missing_markers(na_values, name) if not _names(own, code)]
        if isinstance(column := frame[name], pd.Series) and column.dtype.kind == "f":
            values = column.to_numpy(float, na_value=np.nan)
            if (typed := typed_decimals(values, column.dtype)) is not values:
                plain = isinstance(column.dtype, np.dtype)
                frame = frame.assign(**{name: typed if plain else pd.array(typed, "Float64")})
    return without_codes(frame, codes)


def read_subset(
    subset: object, columns: Columns, namespace: Mapping[str, object], na_values: object = None
) -> Array:
    """Mark the rows that a boolean mask, or a string for ``DataFrame.query``, selects."""
    if isinstance(subset, str):
        frame = _as_modelled(subset, columns.frame, na_values)
        known = {k: float(str(v)) if type(v) is np.float32 else v for k, v in namespace.items()}
        try:
            column = frame.eval(subset, local_dict=known, global_dict={}, engine="python")
        except Exception as error:  # pandas' parser and the caller's code can raise anything
            raise OptionError(
                f"subset={subset!r} cannot be evaluated: {error}. A query is written as in "
                'pandas, such as "x.notna() and g in [1, 2]", with backticks around a name '
                "that has a dot or a space."
            ) from error
    else:
        column = option_column(subset, columns, "subset")
    if np.ndim(column) != 1 or pd.api.types.infer_dtype(column) != "boolean":
        raise OptionError("subset must be True or False for each row, or a string that gives that.")
    if count := int(column.isna().sum()):
        raise DataError(
            f"subset is missing in {count} row(s). Say whether they belong, with fillna."
        )
    return column.to_numpy(bool)
