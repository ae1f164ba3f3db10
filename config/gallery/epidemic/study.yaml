# Twenty weeks of reported cases. For your own data: records: {files: [my_data.csv]}
name: epidemic
model: model.py
records: {simulate: 1, steps: 20}
functionals: [I]
target_errors: [5]
