# Theorem 4 of Crisan and Doucet: large errors are exponentially rare in N, and rarer with `branching`.
# With two states the theorem's rate can be computed. State 1 is unlikely, so the error is skewed, and its
# tail is far from the normal one. Rare events need many runs, so the record is short and N is small.
seed: 2002
model:
  name: hidden_markov
  parameters:
    transition_matrix: [[0.99, 0.01], [0.05, 0.95]]
    initial_probabilities: [0.9, 0.1]
    sds: 1.5
records: {files: [large_deviations.csv], columns: [y]}
filters:
  multinomial: {}
  branching: {resampling: branching}
particles: [20, 40, 60, 80, 100, 150, 200, 250, 300]
replications: 200000
verdicts: false                  # the rate here is that of the tail, not of a moment
moments: [2]
exceedances: [0.15]
