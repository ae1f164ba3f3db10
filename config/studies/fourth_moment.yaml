# The experiment of Hu, Schön and Ljung: does E|error|^4 fall as 1/N^2 for the unbounded functional x?
# Their growth model (variances 10, 1 and 5), one record of 250 steps, 500 replications.
seed: 2008
model: growth
records: {files: [../../data/growth/record.csv], columns: [y]}
filters:
  plain: {}                      # the bootstrap filter
  modified: {threshold: 1e-4}    # predicts again until the mean likelihood reaches gamma
# Below a few thousand particles lost tracks rule the fourth moment, so the ladder must reach far above that.
particles: [16, 32, 64, 128, 256, 512, 1024, 2048, 4096, 8192, 16384, 32768]
replications: 500
moments: [2, 4]
