"""The terms of `MixedPoisson`, one in each file; see `base.Term`."""
