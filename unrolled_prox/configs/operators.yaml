# The model for operators, holes, mosaics, upscaling and a PSF that varies, continued from the other.
#   unrolled-prox train operators --data BSDS
version: 1
model:
  weights: learned
  deepened: 8
data:
  crop: 64
  validation: 12
mixture:
  instruments: 1.0
optimisation:
  steps: 3200
  learning_rate: 0.002
  muon_learning_rate: 0.001
  muon_weight_decay: 0.05
  warmup: 50
  decay: linear
  decay_share: 0.75
  clip: 0.5
batch_size: 4
validate_every: 400
checkpoint_every: 100
