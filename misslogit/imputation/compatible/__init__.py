"""The default imputer, which follows the analysis model and is targeted along its score.

``docs/methods/default.rst`` has the mathematics, and ``tests/reference/imputer.py`` is the method
without any economy. Start with ``sampler.py``, whose steps are numbered as on that page, and then
read ``update.py``. One word is used for each thing:

- A *donor* is an observed value, and a *bin* is a range of donors.
- A *candidate* is the donor that stands for a bin in one row.
- A *basis function* (φ, ``shapes`` in saved files) is a function of a bin, and a *predictor* (ψ) is
  a function of a row's other variables.
- The *covariate model* gives the probabilities of a variable's bins.
- The *score* is the analysis model's, and the *fluctuation* (ε) is the correction along it.
"""
