"""Alarms: what opens and closes them, and their delivery."""
