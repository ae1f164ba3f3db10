# Rebeschini and van Handel: the block filter's error for each unit does not grow with the number of units.
# The plain filter is the control, whose error must grow. Kalman's filter is the reference.
seed: 2015
model: ring_model.py
records: {simulate: 1, steps: 10}
filters:
  plain: {resampling: systematic}
  block: {algorithm: block, blocks: 2, resampling: systematic}
  enkf: {algorithm: enkf}
particles: [400]
replications: 4
verdicts: false                  # the question is how the error grows with the units
moments: [2]
sweep: {model.parameters.units: [8, 32, 128, 512]}
