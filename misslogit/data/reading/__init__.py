"""From the caller's containers and cells to typed columns. It knows no formula.

Start with ``read_variable`` in ``variables.py``.
"""
