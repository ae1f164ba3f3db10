# Gerber and Chopin: the gain of sequential quasi-Monte Carlo shrinks as the dimension grows.
# The model of dimension.yaml. `norm`, the Euclidean error, is common to all dimensions.
seed: 2015
model:
  name: linear_gaussian
  parameters: {transition_matrix: 0.5, observation_covariance: 4}
records: {simulate: 1, steps: 20}
filters:
  systematic: {resampling: systematic}
  sqmc: {algorithm: sqmc}
particles: [64, 256, 1024, 4096]
replications: 100
moments: [2]
sweep: {model.parameters.dimension: [1, 2, 4, 8, 16]}
