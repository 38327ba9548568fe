"""Small programs to copy from. Run them from the repository's root."""
