"""`make seeds` runs the tracker's tests again with every seed shifted."""

import os

SHIFT = 1000 * int(os.environ.get("TRUEPHASE_SEED_SHIFT", "0"))
