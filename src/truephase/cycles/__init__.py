"""Whole cycles in a clock's error, and putting values back at their true instants."""
