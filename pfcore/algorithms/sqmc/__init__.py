"""Sequential quasi-Monte Carlo (Gerber and Chopin, 2015)."""
