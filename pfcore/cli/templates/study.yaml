# Check this study with `pfcore plan study.yaml`, and run it with `pfcore run study.yaml`.
# Run it again after any edit: only what is new is computed. Paths are relative to this file.

# The results go to results/<name>. Without this key, the name is that of this file.
# name: my_study

# The same seed gives the same numbers, wherever the study runs.
seed: 0

# A class in a Python file, or a built-in model such as `growth` or `linear_gaussian`.
model:
  name: model.py:MyModel
  parameters: {observation_variance: 0.5}

# The observations. For your own: {files: [my_data.csv], columns: [y]}
records: {simulate: 1, steps: 30}

# The filters to compare, under names of your choice. They share their random numbers.
filters:
  bootstrap: {}
  systematic: {resampling: systematic}
  # modified: {threshold: 1e-4}    # predict again until the mean likelihood reaches the threshold
  # adaptive: {ess_threshold: 0.5} # resample only when the effective sample size falls below N/2

# The ladder of particle counts N, and the independent runs of each filter at each N. With `auto` a pilot
# chooses them. Or give them yourself, as in `particles: [64, 256, 1024, 4096]` and `replications: 400`.
particles: auto
replications: auto

# The most CPU time that the pilot and the study may take. They take only what they need.
budget: 10m

# What to estimate: arithmetic in the state x, such as x**2, abs(x) or x > 0.
functionals: [x]

# The orders p of the error moments E|error|^p. The theory gives them the slope -p/2 in log N.
moments: [2, 4]

# How many particles reach these root mean square errors?
# target_errors: [0.05, 0.01]

# How many keep the log-likelihood's variance below these? For particle MCMC, 1 is the usual rule.
# target_likelihood_variances: [1, 3.283]

# How often is the error larger than this?
# exceedances: [0.1]

# The exact filter to measure against: auto, kalman, grid, hmm, benes or particle.
reference: auto

# A sub-study for each value, and a joint report.
# sweep: {model.parameters.observation_variance: [0.1, 0.5, 2.5]}
