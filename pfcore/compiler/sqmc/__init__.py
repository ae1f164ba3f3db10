"""Sequential quasi-Monte Carlo as machine code, and the integer formulas that NumPy shares with it."""
