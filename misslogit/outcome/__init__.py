"""The model of the outcome given complete covariates: arrays in, and arrays out.

It has three parts, which combine freely. A link (``links.py``) turns a linear predictor into a
probability. A family (``families.py``) gives one row's log-likelihood. A dependence
(``independent.py``, ``random_intercept.py`` or ``conditional.py``) puts the rows together, and
answers what ``model.py`` lists. ``fitting.py`` fits any of them. Start with ``model.py``.
"""
