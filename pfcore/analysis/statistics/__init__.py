"""From replications to moments and counts."""
