# Real data: the Nile's annual flow, 1871 to 1970, as a level that drifts and is measured with noise.
# The variances are close to the maximum likelihood estimates. The reference is Kalman's filter.
model:
  name: linear_gaussian
  parameters:
    transition_matrix: 1
    process_covariance: 1469.1
    observation_covariance: 15099
    initial_mean: 1000
    initial_covariance: 1e5
records: {files: [../../data/nile/flow.csv], columns: [flow]}
filters:
  multinomial: {}
  systematic: {resampling: systematic}
  wrong variance: {parameters: {observation_covariance: 30000}}   # the control, which must miss the rate
particles: [64, 128, 256, 512, 1024, 2048, 4096, 8192]
replications: 500
moments: [2, 4]
target_errors: [10, 3, 1]        # in the flow's units, 10^8 m^3
