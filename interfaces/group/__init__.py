"""The group level's nodes. Start at ``match``."""
