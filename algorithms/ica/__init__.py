"""FastICA, Infomax and topographic ICA on whitened voxels. Start at ``fastica``."""
