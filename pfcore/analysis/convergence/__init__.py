"""From moments to rates, verdicts and particle counts."""
