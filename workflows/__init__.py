"""The wiring of nipype nodes, with no numerics and no parsing. Start at ``participant``."""
