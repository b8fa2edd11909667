"""Imported by the process from which local workers are forked, so that they start with all this."""

from importlib import import_module

from truephase.importing import import_lightly

import_lightly(has_model=True)
import_module("truephase.cluster.archive")
