"""Models of fading, oscillators and front ends."""
