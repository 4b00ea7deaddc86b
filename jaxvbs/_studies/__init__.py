"""Monte Carlo studies: simulate, smooth, score and store."""
