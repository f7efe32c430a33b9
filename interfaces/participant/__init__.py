"""A run's nodes: dummies, realign, mask, prepare, decompose, describe, publish and more."""
