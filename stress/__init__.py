"""Isolation and fault runs: `python -m stress`."""
