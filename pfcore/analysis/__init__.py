"""Error moments, rates and verdicts: Dataset in, Dataset out."""
