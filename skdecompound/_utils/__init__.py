"""Checks on what the user passes in: data and parameters."""
