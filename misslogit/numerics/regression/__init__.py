"""Regressions of the covariates on one another, and the steps that their fitters share."""
