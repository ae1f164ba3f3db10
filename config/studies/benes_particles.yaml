# Figures 2 and 3 of Crisan and Li: the relative error against n, at 100 time steps.
seed: 2015
model: benes                     # mu = 0.3, sigma = 1, h1 = 0.8, h2 = 0 and x0 = 0, as in the paper
records: {simulate: 1, horizon: 10, steps: 1000000, report_every: 1}
functionals: [x**2, x**3]
filters:
  classic: {alpha: 0, resampling: tree, steps: 100, correction_interval: 0.5}
  mixture: {alpha: 1/sqrt(n), beta: 0.01, resampling: tree, steps: 100, correction_interval: 0.5}
particles: [10, 30, 100, 300, 1000, 3000, 10000, 40000]
replications: 300
verdicts: false                  # the error levels off at the time step's bias
moments: [2]
