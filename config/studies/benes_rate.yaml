# The theorem of Crisan and Li: E sup |error| falls as 1/sqrt(n) if alpha does, with either correction.
# The steps are fine enough to hide their bias. The control keeps alpha fixed, and must leave a floor.
seed: 2015
model: benes                     # mu = 0.3, sigma = 1, h1 = 0.8, h2 = 0 and x0 = 0, as in the paper
records: {simulate: 1, horizon: 10, steps: 1000000, report_every: 1}
functionals: [x**2, x**3]
filters:
  classic tree: {alpha: 0, resampling: tree, steps: 1000, correction_interval: 0.5}
  classic multinomial: {alpha: 0, steps: 1000, correction_interval: 0.5}
  mixture tree: {alpha: 1/sqrt(n), beta: 0.01, resampling: tree, steps: 1000, correction_interval: 0.5}
  mixture multinomial: {alpha: 1/sqrt(n), beta: 0.01, steps: 1000, correction_interval: 0.5}
  fixed alpha: {alpha: 0.5, beta: 0.01, resampling: tree, steps: 1000, correction_interval: 0.5}
particles: [64, 128, 256, 512, 1024, 2048, 4096]
replications: 200
moments: [2]
