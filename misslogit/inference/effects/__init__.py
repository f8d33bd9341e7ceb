"""What a fit says of a variable: risks, their contrasts, odds ratios and marginal effects.

Start with ``risks.py``.
"""
