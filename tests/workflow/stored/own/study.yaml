# results.zip holds what release 0.1.0 stored of this study.
name: own
model: model.py:Level
records: {files: [levels.csv], columns: [level]}
filters:
  plain: {}
  modified: {threshold: 0.01, resampling: systematic}
particles: [8, 16]
replications: 6
moments: [2]
