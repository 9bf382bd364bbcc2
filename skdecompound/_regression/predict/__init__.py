"""What a fitted regression says of new rows: means, quantiles, scores and books.

In go `NewRows`: each row's mean count and size factor, with the fitted jumps and hidden
states. Out come numbers for each row, or the law of their sum.

Read `rows` first, and then `row_law`, the one law of a row. `row_totals` reads
quantiles and scores from it, and `book` multiplies such laws.
"""
