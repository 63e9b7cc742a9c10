# Thresholding with one step size per subband. For Gaussian noise only.
version: 1
method: msist
solver:
  relaxation: 1.0    # between 0 and 1.5
  reweighted: false  # true for reweighted least squares
  range_space: true
iterations: 30
noise: gaussian
