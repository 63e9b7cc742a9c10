# The noise reader, from random weights to the shipped file.
#   python train/noise_reader.py train/noise-reader.yaml BSDS
version: 1
width: 64
quantiles: [0.3, 0.65]
batch_size: 64
new_frames: 4
optimisation:
  steps: 10000
  learning_rate: 0.002
  muon_learning_rate: 0.002
  muon_weight_decay: 0.05
  warmup: 100
  decay: linear
  decay_share: 0.7
