"""The references against which the errors of a particle filter are measured: exact filters, and pools."""
