# Twenty weeks of cases in each town. For your own data, with a column for each: records: {files: [my_data.csv]}
name: towns
model: model.py
records: {simulate: 1, steps: 20}
functionals: [sum(I), "I[5]"]
target_errors: [10]
