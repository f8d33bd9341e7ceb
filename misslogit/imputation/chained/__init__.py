"""Imputers that regress one variable on the rest, one file for each, and prediction from them.

Start with ``base.py``, which has their contract.
"""
