"""Other libraries that give objects. Each is optional, and only its own process imports it.

asyncdb's direct API sends nothing but the read, so wherever a rival has a setting that saves it a
round trip, that setting is used.
"""
