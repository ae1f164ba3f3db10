# Particles against an ensemble Kalman filter. For your own data: records: {files: [my_data.csv]}
name: lorenz96
model: model.py
records: {simulate: 1, steps: 10}
functionals: ["x[1]", mean(x**2)]
filters:
  bootstrap: {}
  ensemble: {algorithm: enkf}
target_errors: [0.05]
