# Does the modification of Hu, Schön and Ljung lower the error, at which N, and at what cost?
# The differences are small and come from rare runs, so this takes many more runs than fourth_moment.yaml.
seed: 2008
model: growth
records: {files: [../../data/growth/record.csv], columns: [y]}
filters:
  plain: {}
  modified: {threshold: 1e-4}
particles: [16, 32, 64, 128, 256, 512, 1024, 2048]
replications: 4000
verdicts: false                  # most of this ladder loses the track, so it measures no rate
moments: [2, 4]
