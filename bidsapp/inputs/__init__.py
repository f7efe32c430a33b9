"""Finding the runs that were asked for, and the files that go with them. Start at ``discovery``."""
