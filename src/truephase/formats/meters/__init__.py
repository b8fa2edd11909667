"""Meter exports, long or wide, and tables of taps and switch states."""
