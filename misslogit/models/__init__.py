"""The estimators, one to a file. They are public from the top of the package."""
