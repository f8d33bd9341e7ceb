"""SAEM, its sampler and its information. Start with ``saem.py``."""
