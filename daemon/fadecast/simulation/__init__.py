"""Simulated cells, and replay of recorded ones."""
