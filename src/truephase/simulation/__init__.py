"""Synthetic recordings, with OpenDSS as the truth."""
