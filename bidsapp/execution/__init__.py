"""Running workflows here or on Slurm: resources, signals, progress, failures. Start at ``job``."""
