"""A view of a scene: its pixels, their noise, and the forward model that predicts them."""
