"""The ways to restore, one to a file. Each is a `base.Method`, and `names` lists them."""
