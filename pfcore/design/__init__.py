"""A study that designs itself: a pilot chooses the ladder and the replications for fresh runs."""
