"""Fitters of binary and multinomial regressions, their links and their penalties.

Start with ``glm.py``.
"""
