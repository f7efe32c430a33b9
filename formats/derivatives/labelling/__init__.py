"""This package reads and writes the labels of components, and the reviews that change them."""
