"""Monte Carlo trials, and the tables and figures of the paper."""
