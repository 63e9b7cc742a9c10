# Fits the calibrated rule to your stacks. Give --observed in place of --data if none is clean.
#   unrolled-prox train fine-tune-calibrated --data FOLDER --set degradation.psf=psf.tif
version: 1
model:
  weights: calibrated
  dimensions: 3  # 2 for skies
data:
  crop: [16, 48, 48]
  validation_crop: [32, 96, 96]
degradation:
  psf: gaussian:1.5
  noise: poisson
  level: [0.2, 10]  # the gain, where white is 255; auto for observed stacks
  boundary: open
optimisation:
  steps: 100
  learning_rate: 0.02
batch_size: 1
validate_every: 25
