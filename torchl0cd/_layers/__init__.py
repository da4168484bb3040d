"""Layers that select their inputs while a network trains."""
