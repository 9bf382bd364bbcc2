"""The posterior of the Levy measure, with tails beyond the largest jump seen."""
