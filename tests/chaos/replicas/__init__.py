"""Users read their own writes back while replicas lag, crash and take over."""
