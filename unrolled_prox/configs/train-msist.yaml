# Eight layers of MSIST that learn only scalars, for random blurs and Gaussian noise.
#   unrolled-prox train configs/train-msist.yaml --data FOLDER
version: 1
model:
  solver: msist
  layers: 8
data:
  crop: 128  # Small crops are often flat, and teach thresholds that do not suit whole images.
  validation: 0.02
degradation:
  psf: random
  kernel_size: [3, 15]
  noise: gaussian
  level: [1, 15]  # σ, where white is 255
optimisation:
  steps: 300
  learning_rate: 0.05
batch_size: 2
