"""The asyncpg driver. It has no blocking API, so this folder has no generated twin."""
