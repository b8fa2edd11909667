"""Offset methods, diagnosis, calibration and the tracking of episodes."""
