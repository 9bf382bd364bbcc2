"""The jump law that a regression's rows share, and their likelihood under it."""
