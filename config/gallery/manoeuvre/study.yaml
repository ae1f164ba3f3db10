# Thirty positions. For your own data: records: {files: [my_data.csv]}
name: manoeuvre
model: model.py
records: {simulate: 1, steps: 30}
functionals: [position, mode == 0]
target_errors: [0.02]
