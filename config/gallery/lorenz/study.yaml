# Would a Kalman-type filter do? For your own data: records: {files: [my_data.csv]}
name: lorenz
model: model.py
records: {simulate: 1, steps: 30}
filters:
  bootstrap: {}
  extended: {algorithm: ekf}
target_errors: [0.02]
