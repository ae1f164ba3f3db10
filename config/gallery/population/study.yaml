# Thirty yearly counts. For your own data: records: {files: [my_data.csv]}
name: population
model: model.py
records: {simulate: 1, steps: 30}
functionals: [exp(x)]
target_errors: [0.02]
