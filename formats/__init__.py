"""What is on disk: images, tables, settings, and the names of derivatives."""
