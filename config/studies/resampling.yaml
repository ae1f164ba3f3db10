# Crisan and Doucet: for a bounded functional, the mean square error falls as 1/N with any standard scheme.
# The schemes differ in the constant and in cost. `deterministic` is biased, and outside the theorem.
seed: 2002
model:
  name: linear_gaussian
  parameters: {transition_matrix: 0.95, process_covariance: 0.1}   # a slow state: resampling's noise lasts
records: {simulate: 1, steps: 100}
filters:
  multinomial: {}
  stratified: {resampling: stratified}
  systematic: {resampling: systematic}
  residual: {resampling: residual}
  tree: {resampling: tree}
  branching: {resampling: branching}
  deterministic: {resampling: deterministic}
particles: [64, 256, 1024, 4096, 16384]
replications: 400
functionals: [tanh(x)]
moments: [2]
