"""The filters that a study can run."""
