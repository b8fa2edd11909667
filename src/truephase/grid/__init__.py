"""The feeder as matrices: OpenDSS import, power flow and topology."""
