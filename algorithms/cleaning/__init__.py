"""Taking noise components out of a run, and what that changes. Start at ``regression``."""
