# A first run, in under half a minute: the growth model on a short simulated record.
# It goes through every step of a study; fourth_moment.yaml is the same experiment at full size.
# It is too small to settle every rate, so its verdicts also show what pfcore advises then.
seed: 2008
model: growth
records: {simulate: 1, steps: 40}
filters:
  plain: {}
  modified: {threshold: 1e-4}
particles: [64, 512, 2048, 8192]
replications: 400
moments: [2, 4]
