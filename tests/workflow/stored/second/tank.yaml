# A traced model on a file with times and a covariate, with every kind of filter.
model: tank.py:Tank
records: {files: [tank.csv], columns: [level], time_column: day, start: 0, covariates: [inflow]}
filters:
  plain: {variance: adaptive}
  slow: {backend: numpy}
  leaky: {parameters: {leak: 0.6}}
  sqmc: {algorithm: sqmc}
  ekf: {algorithm: ekf}
  mine: {algorithm: importance.py}
particles: [8, 16]
replications: 12
keep_paths: 8
moments: [2]
target_errors: [0.1]
