"""Sparse heads as torch modules."""
