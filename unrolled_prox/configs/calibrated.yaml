# The shipped network of the calibrated rule, trained on simulated skies and stacks.
#   unrolled-prox train calibrated
version: 1
model:
  solver: calibrated
  layers: 7
simulations: [sky, confocal, widefield, sky, confocal, section]
optimisation:
  steps: 80
  learning_rate: 0.05
  decay_share: 0.6
  clip: 1.0
batch_size: 3
validate_every: 80
checkpoint_every: 10
