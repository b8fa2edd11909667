"""Phasor recordings of any format, as aligned blocks of frames."""
