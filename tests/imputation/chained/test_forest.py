import numpy as np

from misslogit.imputation.chained.forest import descend


def test_descending_a_tree():
    feature, threshold = np.array([1, 0, 0, 0, 0]), np.array([0.5, 0, 2.0, 0, 0])
    children = np.array([[1, 2], [1, 1], [3, 4], [3, 3], [4, 4]])
    x = np.array([[9, 0.5], [2, 0.6], [2.1, 0.6], [0, 0]], np.float32)
    assert descend(feature, threshold, children, x, np.array([0, 0, 0, 2])).tolist() == [1, 3, 4, 3]
