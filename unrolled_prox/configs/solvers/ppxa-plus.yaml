# Total variation plus the dual tree, for any noise model, iterated close to its optimum.
version: 1
method: ppxa+
solver:
  step: 1.0        # a factor on the step sizes; above 0
  relaxation: 1.6  # between 0 and 2
tol: 1.0e-4
iterations: 300    # the most it may take
