"""The site, phasor frames, meter readings and windows: arrays with names and units."""
