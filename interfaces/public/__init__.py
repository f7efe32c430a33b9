"""These interfaces are for users' workflows. They run the command's code on image files."""
