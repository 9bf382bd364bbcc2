"""The posterior of the Levy measure, with tails beyond the largest jump seen.

A fit by likelihood goes in, and draws of the measure come out. Read `posterior` first;
`pareto` fits the tail on one side, and chooses where it begins. A `family` has its own.
"""
