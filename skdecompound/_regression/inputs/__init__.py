"""From the user's tables to arrays.

Frames, labels and times of any kind go in; features, codes and whole periods come out.
Read `rows` first. It takes columns from `tables`, encodes them by `features` and
`curves`, numbers entities by `labels`, and counts periods by `times`.
`directions` reads the monotone columns; `spelling` and `new_values` only warn.
"""
