"""The probabilities of totals under a Levy measure, and their derivatives."""
