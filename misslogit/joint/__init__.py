"""Maximum likelihood under a joint model of the covariates and the outcome. Private.

The model is p(categoricals) · p(continuous | categoricals) · p(y | design): a sequence of
multinomial logits, a Gaussian whose mean is linear in the categoricals, and the regression.
Throughout, z is a row's 1 and dummies (q of them), x its standardised continuous variables
(k of them), and γ the regression's coefficients on standardised design columns.
"""
