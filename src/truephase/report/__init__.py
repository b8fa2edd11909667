"""The HTML report and the dashboard, which share their figures."""
