# The first stage of the calibrated rule's shipped network, on simulated skies and stacks.
#   unrolled-prox train calibrated
version: 1
model:
  solver: calibrated
  layers: 7
simulations: [sky, confocal, widefield, sky, confocal, widefield, section]
optimisation:
  steps: 250
  learning_rate: 0.065
  decay_share: 0.6
  clip: 0.7
batch_size: 3
validate_every: 250
checkpoint_every: 50
