# Crisan and Doucet: for a bounded functional, the mean square error falls as 1/N with any standard scheme.
# The schemes differ in the constant and in cost. `deterministic` is biased, and outside the theorem.
# The control never resamples, and must miss the rate. With `mixing: 1` the filter is the survey's own.
seed: 2002
model:
  name: linear_gaussian
  parameters: {transition_matrix: 0.95, process_covariance: 0.1}   # in a slow state, resampling's noise lasts
records: {simulate: 1, steps: 100}
filters:
  multinomial: {}
  killing: {resampling: killing}
  residual: {resampling: residual}
  stratified: {resampling: stratified}
  branching: {resampling: branching}
  systematic: {resampling: systematic}
  ssp: {resampling: ssp}
  tree: {resampling: tree}
  deterministic: {resampling: deterministic}
  never: {ess_threshold: 1e-9}
particles: [64, 256, 1024, 4096]
replications: 600
functionals: [tanh(x)]
moments: [2]
sweep: {filters.*.mixing: [0, 1]}
