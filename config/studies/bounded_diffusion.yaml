# Theorem 2.1 of Crisan and Li, within its assumptions: bounded coefficients and a bounded functional,
# the largest error over every time step, and many records. No exact filter is known for this model.
# The control keeps alpha fixed, and must miss the rate. With a small beta it would not, on this ladder.
seed: 2015
model: bounded_model.py:Bounded
records: {simulate: 20, horizon: 2, steps: 800, report_every: 0.02}
reference: {method: particle, particles: 2048, runs: 16}   # 128 times the largest n in all
functionals: [tanh(x)]
filters:
  classic tree: {alpha: 0, resampling: tree, steps: 100, correction_interval: 0.2}
  classic multinomial: {alpha: 0, steps: 100, correction_interval: 0.2}
  mixture tree: {alpha: 1/sqrt(n), beta: 1, resampling: tree, steps: 100, correction_interval: 0.2}
  mixture multinomial: {alpha: 1/sqrt(n), beta: 1, steps: 100, correction_interval: 0.2}
  fixed alpha: {alpha: 0.5, beta: 1, resampling: tree, steps: 100, correction_interval: 0.2}
particles: [16, 32, 64, 128, 256]
replications: 50
verdicts: false                  # a verdict is for one record; benchmarks/findings.py averages over them
moments: [2]
