# Thirty sets of three bearings. For your own data: records: {files: [my_data.csv]}
name: robot
model: model.py
records: {simulate: 1, steps: 30}
goal: error
target_errors: [0.05]
