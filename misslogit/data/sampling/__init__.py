"""Which rows count, how much, and which belong together: subsets, weights, clusters, resamples.

Start with ``select_rows`` in ``rows.py``.
"""
