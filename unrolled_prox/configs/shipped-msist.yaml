# Model.shipped("msist"), from random weights to the shipped file.
#   unrolled-prox train shipped-msist --data TRAIN400
version: 1
model:
  solver: msist
  layers: 6
  adaptive: [16, 24, 32]
  smooth: true
  conditioned: true
  filled: true
data:
  crop: 80
  validation: 16
  validation_crop: 176
degradation:
  psf: random
  kernel_size: [3, 21]
  noise: gaussian
  level: [0.5, 30]  # σ, where white is 255
optimisation:
  steps: 700
  learning_rate: 0.01
  muon_learning_rate: 0.003
  muon_weight_decay: 0.05
  warmup: 20
  decay: linear
  decay_share: 0.65
  clip: 0.5
batch_size: 4
validate_every: 700
