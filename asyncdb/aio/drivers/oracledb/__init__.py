"""The python-oracledb driver."""
