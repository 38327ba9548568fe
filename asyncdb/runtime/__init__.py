"""Waiting, timers and background work: the same names on asyncio and on threads."""
