"""EM without random draws, and its information. Start with ``em.py``."""
