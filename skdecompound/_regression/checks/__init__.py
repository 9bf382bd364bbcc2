"""Reasons not to trust a regression.

In go the rows and what the fitted model expects of them, and out come doubts. Read
`features` first.
"""
