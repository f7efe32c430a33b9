"""What is said of components once they are found. Start at ``task`` or ``fit``."""
