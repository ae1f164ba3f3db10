# From which N does a particle filter beat the Kalman-type filters, when the posterior often has two modes?
seed: 1993
model: growth
records: {files: [../../data/growth/record.csv], columns: [y]}
filters:
  bootstrap: {resampling: systematic}
  ekf: {algorithm: ekf}
  ukf: {algorithm: ukf}
  enkf: {algorithm: enkf}
particles: [2, 4, 8, 16, 32, 64, 256, 1024]
replications: 50
verdicts: false                  # the question is where the errors cross
moments: [2]
