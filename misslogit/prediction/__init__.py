"""From a fit and new rows to probabilities, and a predictor that holds no training row.

Every prediction goes through ``Forecast.predict``, in ``forecasts.py``.
"""
