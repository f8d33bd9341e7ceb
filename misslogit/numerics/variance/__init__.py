"""The variance of an estimate: under each way of sampling, and over imputations.

Start with ``estimators.py``.
"""
