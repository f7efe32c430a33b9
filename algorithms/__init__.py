"""Arrays in, arrays out. Data is (volumes, voxels) and maps are (components, voxels)."""
