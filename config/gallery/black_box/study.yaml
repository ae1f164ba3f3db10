# Twelve readings at uneven times. For your own data: records: {files: [my_data.csv]}
name: black_box
model: model.py
records: {simulate: 1, times: [0.5, 1, 1.2, 2, 2.5, 3.5, 3.7, 4, 5, 5.5, 6.5, 7], start: 0}
target_errors: [0.01]
