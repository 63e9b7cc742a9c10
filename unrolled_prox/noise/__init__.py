"""What a detector does to a scene: the laws of noise, and the one survey that finds it all."""
