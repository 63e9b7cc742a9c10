"""What a detector adds to a scene: the laws of noise, their estimation, and bad pixels."""
