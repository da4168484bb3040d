"""Batched array operations, and the back ends that run them. No operation chooses a feature."""
