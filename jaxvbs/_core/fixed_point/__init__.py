"""Solving x = f(x) quickly, and differentiating the solution. Nothing here knows of noise.

`anderson` finds the fixed point, by Anderson acceleration with safeguards. `implicit` gives that
point its derivatives, from one more fixed point, which is linear. For the smoother, f is a sweep.
"""
