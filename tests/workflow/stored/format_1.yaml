# The study whose results, as format 1 stores them, are kept in format_1.zip.
seed: 1
model: growth
records: {simulate: 1, steps: 4}
filters:
  plain: {}
  modified: {threshold: 0.01}
particles: [8, 16, 32]
replications: 6
moments: [2]
