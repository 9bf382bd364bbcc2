"""The law of new rows under a fitted regression: means, quantiles, scores, books."""
