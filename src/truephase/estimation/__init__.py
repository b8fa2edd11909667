"""State estimators: nodal (any feeder) and branch-current (radial feeders)."""
