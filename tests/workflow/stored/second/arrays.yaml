# A sweep of a model that has no graph, on simulated records.
model: arrays.py:Walk
records: {simulate: 2, steps: 4}
particles: [8, 16]
replications: 6
moments: [2]
reference: none
sweep: {model.parameters.sd: [0.5, 1]}
