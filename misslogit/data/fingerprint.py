"""A sample of the design, by which we check that a loaded formula means what it did."""

import numpy as np

from misslogit.arrays import Array
from misslogit.data.dataset import Dataset


def design_sample(data: Dataset) -> Array:
    """Some rows of the design, and then those with each variable's extremes.

    Columns for the offset and derived variables follow. Version 1 saved only the top left part.
    """
    design, rows = data.design, list(range(0, len(data.y), 1 + len(data.y) // 50))
    rows += [
        int(np.fmax(s * column, -np.inf).argmax()) for column in data.values.T for s in (-1, 1)
    ]
    values = data.values[rows]
    derived = values.copy()
    design.derive(derived, np.ones(values.shape, bool))
    offset = np.zeros(len(values)) + design.offset(values)
    return np.column_stack([design.matrix(values), offset, derived[:, design.is_derived]])
