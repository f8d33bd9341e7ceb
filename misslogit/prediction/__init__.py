"""Predicting without the training rows."""
