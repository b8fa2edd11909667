"""Attacks, synthetic recordings with OpenDSS as the truth, and Monte Carlo studies."""
