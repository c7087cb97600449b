"""Cooperative wireless sensor networks on software-defined radio."""
