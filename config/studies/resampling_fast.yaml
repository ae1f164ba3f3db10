# resampling.yaml with a state that moves fast, so that the noise of resampling is soon forgotten.
seed: 2002
model:
  name: linear_gaussian
  parameters: {transition_matrix: 0.95, process_covariance: 1}
records: {simulate: 1, steps: 100}
filters:
  multinomial: {}
  killing: {resampling: killing}
  residual: {resampling: residual}
  stratified: {resampling: stratified}
  branching: {resampling: branching}
  systematic: {resampling: systematic}
  tree: {resampling: tree}
  deterministic: {resampling: deterministic}
  never: {ess_threshold: 1e-9}   # the control, which must miss the rate
particles: [64, 256, 1024, 4096]
replications: 600
functionals: [tanh(x)]
moments: [2]
