# The sum of the states so far, given the record so far: how does each smoother's error grow with time?
seed: 2017
model: linear_gaussian
records: {simulate: 1, steps: 1000}
filters:
  path: {smoother: path}
  paris: {smoother: paris}
  lag 2: {smoother: {lag: 2}}
  lag 10: {smoother: {lag: 10}}
particles: [64, 256, 1024, 4096]
replications: 200
moments: [2]
