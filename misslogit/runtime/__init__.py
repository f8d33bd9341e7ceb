"""How work is run: in blocks of rows, as parallel tasks, with progress and interrupts. Private.

It knows no statistics. Start with ``tasks.py``.
"""
