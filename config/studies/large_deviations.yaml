# Crisan and Doucet: large errors are exponentially rare in N, and rarer with minimal-variance resampling.
# Rare events need many runs, so the record is short and N is small.
seed: 2002
model:
  name: linear_gaussian
  parameters: {transition_matrix: 0.95, process_covariance: 0.1, observation_covariance: 4}
records: {simulate: 1, steps: 20}
filters:
  multinomial: {}
  tree: {resampling: tree}       # minimal variance
particles: [50, 100, 200, 300, 400, 600, 800]
replications: 20000
functionals: [tanh(x)]
moments: [2]
exceedances: [0.1, 0.2]
