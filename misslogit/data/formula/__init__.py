"""From a formula's text to a compiled map from variables to the model's columns.

``parsing.py`` finds the terms, ``coding.py`` learns their columns, and ``design.py`` holds the
result. Start with the last.
"""
