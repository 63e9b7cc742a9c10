name: unrolled-prox
display_name: unrolled-prox
contributions:
  commands:
    - id: unrolled-prox.restore
      title: Remove blur and noise
      python_name: unrolled_prox.viewer.widget:RestoreWidget
    - id: unrolled-prox.read
      title: Open an image with its voxel size and optics
      python_name: unrolled_prox.viewer.reader:reader_for
  widgets:
    - command: unrolled-prox.restore
      display_name: Restore
  readers:
    - command: unrolled-prox.read
      filename_patterns:
        ["*.tif", "*.tiff", "*.czi", "*.lif", "*.nd2", "*.lsm", "*.dv", "*.r3d", "*.mrc", "*.fits", "*.fit", "*.heic"]
