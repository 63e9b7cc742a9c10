# The second stage of the model behind restore(..., method="learned"): a network for data with no PSF.
#   unrolled-prox train denoiser --data BSDS
version: 1
model:
  weights: learned
  denoiser: true
data:
  crop: 88
  validation: 12
mixture:
  blurred: 0
  colour: 0.4
optimisation:
  steps: 1800
  learning_rate: 0.0005
  muon_learning_rate: 0.0008
  muon_weight_decay: 0.05
  warmup: 30
  decay: linear
  clip: 0.5
batch_size: 8
validate_every: 300
checkpoint_every: 100
