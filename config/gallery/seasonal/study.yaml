# Two years of weekly cases, with made-up covariates for every fourth week.
# For your own data: records: {files: [my_data.csv], covariates: covariates.csv, interpolate: linear}
name: seasonal
model: model.py
records: {simulate: 1, steps: 104, covariates: covariates.csv, interpolate: linear}
goal: likelihood
