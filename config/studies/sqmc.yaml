# Gerber and Chopin: the error of sequential quasi-Monte Carlo falls faster than Monte Carlo's.
seed: 2015
model: growth
records: {files: [../../data/growth/record.csv], columns: [y]}
filters:
  systematic: {resampling: systematic}
  sqmc: {algorithm: sqmc}
particles: [512, 1024, 2048, 4096, 8192, 16384]
replications: 150
moments: [2]
