# Theorem 2.1 of Crisan and Li, within its assumptions: bounded coefficients and a bounded functional,
# the largest error over every time step, and many records. No exact filter is known for this model.
seed: 2015
model: bounded_model.py:Bounded
records: {simulate: 20, horizon: 2, steps: 800, report_every: 0.02}
reference: {method: particle, particles: 2048, runs: 16}   # 128 times the largest n in all
functionals: [tanh(x)]
filters:
  classic tree: {alpha: 0, resampling: tree, steps: 100, correction_interval: 0.2}
  classic multinomial: {alpha: 0, steps: 100, correction_interval: 0.2}
  mixture tree: {alpha: 1/sqrt(n), beta: 0.01, resampling: tree, steps: 100, correction_interval: 0.2}
  mixture multinomial: {alpha: 1/sqrt(n), beta: 0.01, steps: 100, correction_interval: 0.2}
particles: [16, 32, 64, 128, 256]
replications: 50
verdicts: false                  # a verdict is for one record; benchmarks/findings.py averages over them
moments: [2]
