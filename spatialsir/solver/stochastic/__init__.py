"""Runs by chance, in whole people."""
