"""Mesh files, results and checkpoints."""
