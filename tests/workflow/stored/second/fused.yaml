# The stored results are those of another model than the one in the file.
model: miscompiled.py:Fused
records: {simulate: 1, steps: 12}
particles: [16, 32]
replications: 6
moments: [2]
reference: none
