# Does the modification of Hu, Schön and Ljung make rare lost tracks rarer, and at what cost?
# The control is the small losses, of 3 posterior standard deviations: there it is known to help.
seed: 2008
model: growth
records: {files: [../../data/growth/record.csv], columns: [y]}
filters:
  plain: {}
  modified: {threshold: 1e-4}
particles: [1024, 2048, 3072]
replications: 1000
verdicts: false                  # tracks are lost all along this ladder, so it measures no rate
moments: [2, 4]
exceedances: [10]
target_loss_probability: 1e-6
