"""Whole jobs: deploying a network to hosts over SSH."""
