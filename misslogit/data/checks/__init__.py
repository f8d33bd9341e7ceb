"""What the observed values cannot tell, and what they determine exactly.

Each check gives notes or marks, and refuses nothing. Start with ``identification.py``.
"""
