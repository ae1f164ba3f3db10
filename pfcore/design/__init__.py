"""Design a study automatically. A pilot chooses the particle counts and the replications for fresh runs."""
