"""Fit convergence rates to the error moments, and give a verdict on each."""
