"""From raw volumes to the matrix that every method starts from. Start at ``conditioning``."""
