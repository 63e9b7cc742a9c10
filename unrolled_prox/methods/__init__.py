"""The ways to restore. Each takes data, blur and noise, and returns an estimate."""
