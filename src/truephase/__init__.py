"""Find GPS-spoofed PMU clocks on unbalanced distribution feeders, and repair their phasors.

The names in `__init__.pyi`, and those of `truephase.paper`, are the public interface. They are
imported on first use, so that importing the package costs nothing.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
