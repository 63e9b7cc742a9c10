# The model behind restore(..., method="learned"), from random weights to the shipped file.
#   torchrun --nproc-per-node 2 -m unrolled_prox train shipped --data BSDS
version: 1
model:
  layers: 5
  adapt_every: 2
  adaptive: [48, 80, 112]
  smooth: true
  conditioned: true
  corrected: true
data:
  crop: 88
  validation: 12
mixture:
  large_from: 10000
optimisation:
  steps: 20000
  restarts: [8000]
  learning_rate: 0.0015
  muon_learning_rate: 0.002
  muon_weight_decay: 0.05
  warmup: 100
  decay: linear
  decay_share: 0.65
  clip: 0.5
batch_size: 8
validate_every: 1000
checkpoint_every: 100
