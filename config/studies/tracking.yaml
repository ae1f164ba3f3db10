# A target in the plane at nearly constant velocity. The state is (east, north) and their velocities.
# The record has gaps: at its start, in its middle, at its end, and in one channel at a time.
model:
  name: linear_gaussian
  parameters:
    transition_matrix: [[1, 0, 1, 0], [0, 1, 0, 1], [0, 0, 1, 0], [0, 0, 0, 1]]
    process_covariance: [[0.1, 0, 0.15, 0], [0, 0.1, 0, 0.15], [0.15, 0, 0.3, 0], [0, 0.15, 0, 0.3]]
    observation_matrix: [[1, 0, 0, 0], [0, 1, 0, 0]]
    observation_covariance: 4
records: {files: [../../data/tracking/positions.csv], columns: [east, north]}
filters:
  bootstrap: {}
  wrong variance: {parameters: {observation_covariance: 8}}   # the control, which must miss the rate
particles: [512, 1024, 2048, 4096, 8192, 16384, 32768]
replications: 400
moments: [2, 4]
