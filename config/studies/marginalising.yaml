# What does marginalising the velocities save at equal CPU time? pfcore derives the filter from the model.
# The control changes only the resampling scheme, and must show no such gain.
seed: 2005
model: navigation_model.py
records: {simulate: 1, steps: 100}
goal: likelihood
filters:
  plain: {resampling: systematic}
  control: {resampling: stratified}
  marginalised: {resampling: systematic, marginalise: auto}
particles: [500, 2000, 8000, 32000]
replications: 100
