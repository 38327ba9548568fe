"""Work that must stay correct while everything goes wrong: ``python -m tests.chaos``."""
