# The modified filter of Hu, Schön and Ljung predicts again until its test passes, which may be never.
# So a step gives up after `max_redraws`. How much do the results at small N depend on that cap?
seed: 2008
model: growth
records: {files: [../../data/growth/record.csv], columns: [y]}
filters:
  plain: {}
  cap 10: {threshold: 1e-4, max_redraws: 10}
  cap 100: {threshold: 1e-4, max_redraws: 100}
  cap 1000: {threshold: 1e-4, max_redraws: 1000}     # the default
  cap 10000: {threshold: 1e-4, max_redraws: 10000}
particles: [10, 30, 100, 300, 1000]
replications: 600
verdicts: false                  # this ladder loses the track, so it measures no rate
moments: [2]
