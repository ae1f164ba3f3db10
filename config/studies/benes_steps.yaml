# Figure 1 of Crisan and Li: the relative error against the number of time steps, at n = 40000.
# The paper gives neither beta nor the correction interval.
seed: 2015
model: benes                     # mu = 0.3, sigma = 1, h1 = 0.8, h2 = 0 and x0 = 0, as in the paper
records: {simulate: 1, horizon: 10, steps: 1000000, report_every: 1}
functionals: [x**2, x**3]
filters:
  classic: {alpha: 0, resampling: tree, correction_interval: 0.5}
  mixture: {alpha: 1/sqrt(n), beta: 0.01, resampling: tree, correction_interval: 0.5}
particles: [40000]
replications: 40
verdicts: false                  # one particle count gives no rate
moments: [2]
sweep: {filters.*.steps: [20, 40, 100, 200, 400, 1000]}
