"""What a reader must see, and which replicas have it. Nothing here does I/O."""
