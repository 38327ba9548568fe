"""URLs and options, checked and turned into each driver's arguments. No network I/O."""
