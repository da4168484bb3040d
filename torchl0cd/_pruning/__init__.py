"""Physically smaller models."""
