# From which N does a particle filter beat the Kalman-type filters, when the posterior is nearly normal?
seed: 1993
model: counts_model.py:Counts
records: {simulate: 1, steps: 100}
filters:
  bootstrap: {resampling: systematic}
  ekf: {algorithm: ekf}
  ukf: {algorithm: ukf}
  enkf: {algorithm: enkf}
particles: [16, 64, 256, 1024, 4096]
replications: 100
verdicts: false                  # the question is where the errors cross
moments: [2]
