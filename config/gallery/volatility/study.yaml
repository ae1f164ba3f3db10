# A hundred daily returns. For your own data: records: {files: [my_data.csv]}
name: volatility
model: model.py
records: {simulate: 1, steps: 100}
target_errors: [0.01]
