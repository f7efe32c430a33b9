"""What is said of components once they are found. Each module stands alone."""
