"""The default imputer, which follows the analysis model. Start with ``sampler.py``."""
