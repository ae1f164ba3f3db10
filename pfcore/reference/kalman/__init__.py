"""Kalman's filter, and the asymptotic variances that it gives in closed form."""
