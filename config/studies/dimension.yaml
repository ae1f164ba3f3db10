# Crisan and Doucet: the rate 1/N does not depend on the dimension, though the constant may.
# Independent components, each observed. `norm`, the Euclidean error, is common to all dimensions.
seed: 2002
model:
  name: linear_gaussian
  parameters: {transition_matrix: 0.5, observation_covariance: 4}
records: {simulate: 1, steps: 20}
filters:
  bootstrap: {}
  guided: {proposal: guided}
particles: [64, 256, 1024, 4096, 16384]
replications: 200
moments: [2]
sweep: {model.parameters.dimension: [1, 2, 4, 8, 16]}
