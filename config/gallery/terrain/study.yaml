# A flight along route.csv. With your own heights: records: {files: [flight.csv], covariates: [u1, u2]}
name: terrain
model: model.py
records: {simulate: 1, covariates: route.csv}
target_errors: [5]
