"""SQLModel's sessions."""

import pytest
from sqlalchemy.orm import selectinload
from sqlmodel import Field, Relationship, Session, SQLModel, select
from sqlmodel.ext.asyncio.session import AsyncSession

import asyncdb


class Team(SQLModel, table=True):
    id: int | None = Field(default=None, primary_key=True)
    name: str = Field(unique=True)
    players: list["Player"] = Relationship()


class Player(SQLModel, table=True):
    id: int | None = Field(default=None, primary_key=True)
    team_id: int | None = Field(default=None, foreign_key="team.id")


async def test_an_async_session(empty_pg_url, make_engine):
    engine = make_engine(empty_pg_url)
    async with engine.begin() as connection:
        await connection.run_sync(SQLModel.metadata.create_all)
    async with AsyncSession(engine) as session:
        session.add(Team(name="red", players=[Player(), Player()]))
        await session.commit()
        team = (await session.exec(select(Team).options(selectinload(Team.players)))).one()
        assert (team.model_dump(), len(team.players)) == ({"id": 1, "name": "red"}, 2)
        session.add(Team(name="red"))
        with pytest.raises(asyncdb.UniqueViolation):
            await session.commit()
    assert await asyncdb.pool_of(engine).fetch_all(select(Team.name)) == [("red",)]


def test_a_blocking_session(blocking_engine):
    SQLModel.metadata.create_all(blocking_engine)
    with Session(blocking_engine) as session:
        session.add(Team(name="red", players=[Player(), Player()]))
        session.commit()
        team = session.exec(select(Team)).one()
        assert (team.name, len(team.players)) == ("red", 2)
