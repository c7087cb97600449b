"""Watching a running network: heartbeats, health, metrics and snapshots."""
