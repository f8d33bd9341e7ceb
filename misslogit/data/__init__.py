"""From a frame and a formula to typed variables, patterns and design matrices. Private.

Inside the package, data are a float matrix with one column for each raw variable. NaN is
missing, and a categorical holds the positions of its levels. Start with ``assembly.py``, which
calls on each subfolder in turn to make the ``Dataset`` of ``dataset.py``.
"""
