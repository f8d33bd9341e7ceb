"""The default imputer, which follows the analysis model and is corrected along its score.

Start with ``sampler.py``, whose steps are numbered as in ``docs/methods/default.rst``. One word is
used for each thing:

- A *donor* is an observed value, and a *bin* is a range of donors.
- A *candidate* is the donor that stands for a bin in one row.
- A *shape* (φ) is a function of a bin, and a *predictor* (ψ) a function of a row's other variables.
- The *law* of a variable gives the chances of its bins. It has a *base* (λ) and *slopes* (Γ).
- The *score* is the analysis model's, and the *tilt* (ε) is the law's correction along it.
- *Gaps* are missing values of one variable that share a law, and *mates* are the other rows of a
  cluster.
"""
