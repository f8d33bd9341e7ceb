"""Plots of the diagnostic tables. Each takes axes to draw on, and returns those it used."""
