"""Chained equations: a plan, chains that run it, and one file for each imputer. Private."""
