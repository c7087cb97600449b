"""Models of fading, relaying, oscillators and front ends."""
