# A first run, which needs no data: it learns to deblur synthetic cells and filaments.
#   unrolled-prox train quick
version: 1
model:
  solver: ppxa+
  layers: 4
  adaptive: [8, 12]
  smooth: true
data:
  synthetic: [cells, filaments]
  crop: 48
  validation: 8
degradation:
  psf: gaussian:1.5
  level: 15
optimisation:
  steps: 200
  learning_rate: 0.03
  muon_learning_rate: 0.02
batch_size: 2
validate_every: 50
