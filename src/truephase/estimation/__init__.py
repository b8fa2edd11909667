"""The nodal state estimator, for any feeder."""
