"""The service's own tests, on a throw-away server: pytest examples/fastapi_service"""

from collections.abc import Iterator

import httpx
import pytest
from alembic import command

from asyncdb.testing import embedded_postgres

from .local import migrations, serving


@pytest.fixture(scope="module")
def client() -> Iterator[httpx.Client]:
    with embedded_postgres() as url, pytest.MonkeyPatch.context() as patch:
        patch.setenv("DATABASE_URL", url)
        command.upgrade(migrations(), "head")
        with serving() as client:
            yield client


def test_a_product_is_found_by_id_and_by_sku_until_it_is_removed(client: httpx.Client) -> None:
    new = {"sku": "kettle", "name": "Kettle", "cents": 2450}
    added = client.post("/products", json=new)
    assert added.status_code == 201
    stored = {"id": added.json()["id"], **new}
    path = f"/products/{stored['id']}"
    assert client.get(path).json() == client.get("/skus/kettle").json() == stored

    assert client.delete(path).status_code == 204
    assert client.get(path).status_code == client.get("/skus/kettle").status_code == 404


def test_a_repeated_sku_is_a_conflict(client: httpx.Client) -> None:
    client.post("/products", json={"sku": "mug", "name": "Mug", "cents": 600})
    again = client.post("/products", json={"sku": "mug", "name": "Other mug", "cents": 700})
    assert again.status_code == 409
    assert again.json()["constraint"] == "asyncdb_example_products_sku_key"
    assert client.get("/skus/mug").json()["name"] == "Mug"


def test_values_that_the_columns_cannot_hold_are_refused(client: httpx.Client) -> None:
    for bad in ({"sku": "x" * 41}, {"name": "a\0b"}, {"cents": 2**31}):
        new = {"sku": "pan", "name": "Pan", "cents": 1, **bad}
        assert client.post("/products", json=new).status_code == 422
    assert client.get(f"/products/{2**31}").status_code == 422


def test_health_shows_the_pool(client: httpx.Client) -> None:
    pool = client.get("/health").json()
    assert (pool["max_size"], pool["waiting"], pool["timeouts"]) == (10, 0, 0)


@pytest.mark.usefixtures("client")
def test_the_migrations_match_the_models() -> None:
    command.check(migrations())  # Raises if autogenerate would write anything.
