# Eight layers of Douglas-Rachford that learn only scalars, for random blurs and Gaussian noise.
#   unrolled-prox train configs/train-douglas-rachford.yaml --data FOLDER
version: 1
model:
  solver: douglas-rachford
  layers: 8
data:
  crop: 64
  validation: 0.02
degradation:
  psf: random
  kernel_size: [3, 15]
  noise: gaussian
  level: [1, 15]  # σ, where white is 255
optimisation:
  steps: 150
  learning_rate: 0.08
batch_size: 4
