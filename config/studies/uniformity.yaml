# Crisan and Doucet: the error is uniform in time if the filter forgets, and grows if the state holds a
# fixed parameter. The sweep turns the sensor's offset from a mixing process into such a parameter.
seed: 2002
model: offset_model.py:Offset
records: {simulate: 1, steps: 1000}
particles: [256, 1024, 4096, 16384]
replications: 100
functionals: ["x[1]"]
moments: [2]
sweep: {model.parameters.persistence: [0.9, 1]}
