# The last stage of the model behind method="learned": its denoiser sees wide unobserved margins.
#   unrolled-prox train denoiser-margins --data BSDS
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
  margin: 0.4
optimisation:
  steps: 450
  learning_rate: 0.00015
  muon_learning_rate: 0.00025
  muon_weight_decay: 0.05
  warmup: 30
  decay: linear
  clip: 0.5
batch_size: 8
validate_every: 450
checkpoint_every: 100
