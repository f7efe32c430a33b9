"""What a map is called and where it peaks, and each run's own version of a set of maps."""
