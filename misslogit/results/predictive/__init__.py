"""The results of methods that predict and have no single coefficient vector.

Start with ``pattern.py``.
"""
