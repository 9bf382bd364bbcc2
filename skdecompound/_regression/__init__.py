"""Fit rates and sizes that vary by row, around one jump law."""
