# Fits the shipped model to your pictures, for every kind of blur and noise.
#   unrolled-prox train fine-tune --data FOLDER
version: 1
model:
  weights: learned
data:
  crop: 64
mixture: {}  # null trains for one degradation
optimisation:
  steps: 300
  learning_rate: 0.001
  muon_learning_rate: 0.001
  clip: 0.5
validate_every: 50
