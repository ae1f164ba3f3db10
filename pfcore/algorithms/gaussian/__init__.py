"""Filters that keep a mean and a covariance: the baselines that a particle filter has to beat."""
