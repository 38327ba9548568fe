"""A product catalogue on FastAPI.

export DATABASE_URL=postgresql://app@localhost/shop
alembic -c examples/fastapi_service/alembic.ini upgrade head
uvicorn examples.fastapi_service.app:app
"""
