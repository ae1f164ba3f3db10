# Chopin's `particles` library under study, beside pfcore's own filter, on the same model and record.
# It asks for NumPy 1 but runs on NumPy 2: pip install --no-deps particles; pip install joblib numba scikit-learn
model: stochastic_volatility
records: {simulate: 1, steps: 25}
filters:
  pfcore: {resampling: systematic}
  particles:
    algorithm: particles_filter.py:run
    options: {resampling: systematic}
particles: [64, 256, 1024, 4096]
replications: 400
moments: [2]
