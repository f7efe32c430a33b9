"""What is on disk: images, tables and datasets. ``outputs`` has every output's name."""
