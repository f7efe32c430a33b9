"""Which components recur across subjects. Start at ``matching``; the test is in ``halves``."""
