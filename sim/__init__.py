"""Everything on the bench."""
