# Crisan and Doucet's rate 1/N needs bounded weights. A proposal that is too narrow does not have them:
# at scale 0.8 the weights still have a variance, and at 0.5 they have none.
seed: 2002
model: scaled_proposal_model.py:ScaledProposal
records: {simulate: 1, steps: 20}
filters:
  guided: {proposal: guided}
particles: [64, 256, 1024, 4096, 16384]
replications: 1000
functionals: [tanh(x)]
moments: [2]
sweep: {model.parameters.scale: [1.5, 1, 0.8, 0.5]}
