"""Regressions for prediction alone, which the stack and the shrunk patterns use."""
