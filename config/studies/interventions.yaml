# Figure 1 of Hu, Schön and Ljung: how often does the modification act, against N?
# The conference paper tests the sum of the likelihoods; the proof needs their mean. Both are run.
# The control's threshold is above the exact likelihood of some observations, so it must go on acting.
seed: 2008
model: growth
records: {files: [../../data/growth/record.csv], columns: [y]}
filters:
  plain: {}                      # the baseline of the paired comparisons
  mean: {threshold: 1e-4, threshold_on: mean}
  sum: {threshold: 1e-4, threshold_on: sum}
  too high: {threshold: 1e-2, max_redraws: 1}   # one redraw is enough to count an intervention
particles: [10, 20, 50, 100, 200, 500, 1000, 2000, 5000]
replications: 500
verdicts: false                  # most of this ladder loses the track, so it measures no rate
moments: [2, 4]
