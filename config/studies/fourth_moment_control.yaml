# The control of fourth_moment.yaml, on the top of its ladder: a filter that believes a process variance
# of 12 where it is 10. It converges to another filter, so its moments must miss the rate.
seed: 2008
model: growth
records: {files: [../../data/growth/record.csv], columns: [y]}
filters:
  wrong variance: {parameters: {process_variance: 12}}
particles: [4096, 8192, 16384, 32768]
replications: 100
moments: [2, 4]
