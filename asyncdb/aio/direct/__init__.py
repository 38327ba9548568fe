"""The direct API: pools, connections, transactions, streams, COPY and LISTEN."""
