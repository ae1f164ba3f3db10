# For which n and beta does the Gaussian mixture beat the classic filter? Both use the same random numbers.
# The answer depends on the record, so there are several.
seed: 2015
model: benes                     # mu = 0.3, sigma = 1, h1 = 0.8, h2 = 0 and x0 = 0, as in the paper
records: {simulate: 6, horizon: 10, steps: 1000000, report_every: 1}
functionals: [x**2, x**3]
filters:
  classic: {alpha: 0, resampling: tree, steps: 100, correction_interval: 0.5}
  mixture: {alpha: 1/sqrt(n), resampling: tree, steps: 100, correction_interval: 0.5}
particles: [10, 30, 100, 300, 1000]
replications: 3000
verdicts: false                  # it compares the filters at small n, and measures no rate
moments: [2]
sweep: {filters.mixture.beta: [0.01, 0.1, 0.3, 1]}
