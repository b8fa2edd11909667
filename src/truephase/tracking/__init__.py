"""Memory: the learned baseline, calibration, episodes and corrections."""
