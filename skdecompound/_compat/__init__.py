"""The distributions that users hold: of an increment, and of a forecast."""
