# The last stage of the calibrated rule's shipped network. It adds bright puncta in cells, since the
# error of other stacks hardly feels a dark ring.
#   unrolled-prox train calibrated && unrolled-prox train calibrated-rings
version: 1
seed: 1
model:
  weights: runs/calibrated/model.safetensors
  freeze: [step, relaxation, threshold]  # Skies share these, and stay as they are.
simulations: [puncta, widefield, confocal]
optimisation:
  steps: 30
  learning_rate: 0.02
  warmup: 5
  decay_share: 0.6
  clip: 0.7
batch_size: 3
validate_every: 30
checkpoint_every: 5
