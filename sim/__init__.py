"""Everything on the bench."""

import navsvc  # noqa: F401 (checks that `protocols` is ours, and keeps earlier import paths working)
