"""The probability of losing the track, where that is too rare to count in plain runs.

`chain` reduces the model to a small Markov chain, and `survey` finds on it how a filter would most likely
fail at each row. `trials` steers real filters that way, with exact likelihood ratios. `inquiry` shares a
budget between trials and plain runs, and says when there is no estimate.
"""
