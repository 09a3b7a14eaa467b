"""Reaction and diffusion on a grid."""
