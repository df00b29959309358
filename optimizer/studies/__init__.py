"""Studies on the optimiser's model: trade-offs, lower bounds and valve placement."""
