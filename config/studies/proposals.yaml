# Precise observations: most of the bootstrap filter's particles miss the likelihood.
# The guided filter draws from the optimal proposal; the auxiliary filter also picks parents by looking ahead.
seed: 2002
model: linear_gaussian
records: {simulate: 1, steps: 100}
filters:
  bootstrap: {}
  guided: {proposal: guided}
  auxiliary: {proposal: auxiliary}
particles: [256, 1024, 4096, 16384]
replications: 200
moments: [2]
sweep: {model.parameters.observation_covariance: [1, 0.1, 0.01, 0.001]}
