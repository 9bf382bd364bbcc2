"""Reasons not to trust a fit, each with its cause and its remedy."""
