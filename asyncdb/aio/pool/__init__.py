"""The pool, and the physical connections that it lends to engines and to the direct API."""
