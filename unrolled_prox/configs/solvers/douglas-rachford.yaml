# Sparse dual-tree coefficients, by Douglas-Rachford splitting.
version: 1
method: douglas-rachford
solver:
  step: 1.0        # a factor on the step size; above 0
  relaxation: 1.6  # between 0 and 2
iterations: 30
noise: gaussian
