"""Which components recur across subjects. Start at ``matching``."""
