"""Multiple imputation. Private.

This folder has what all imputers share: the plan, the chains and the check of their mixing. Start
with ``plan.py``. ``compatible/`` is the default imputer, and ``chained/`` has the others.
"""
