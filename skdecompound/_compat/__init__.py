"""The one place for the past: older formats, and older import paths.

The state of a pickle goes in, as any release stored it, and today's comes out. Read
`estimators` first; `regressor` and `laws` convert the larger parts. `paths` keeps the
older names of modules.
"""
