"""How many particles reach a target: an error, a baseline, or a variance of the log-likelihood."""
