"""Runs in time: S ∂u/∂t + div σ + c u = f, on a mesh that follows the solution."""
