"""Solving x = f(x) quickly, and differentiating the solution. Nothing here knows of noise."""
