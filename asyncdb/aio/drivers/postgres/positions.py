"""Asking a PostgreSQL server where it is in the WAL.

Each question needs no privilege, and gives one text, which no codec of the user's can change much.
"""

from time import monotonic

from asyncdb.aio.drivers.base import Driver
from asyncdb.replication.positions import Position, PrimaryReport, StandbyReport

_SYSTEM = "(pg_catalog.pg_control_system()).system_identifier"
_ASK_PRIMARY = f"""SELECT CASE WHEN NOT pg_catalog.pg_is_in_recovery() THEN pg_catalog.concat_ws(
    ' ', {_SYSTEM}, pg_catalog.pg_walfile_name(pg_catalog.pg_current_wal_insert_lsn()),
    pg_catalog.pg_current_wal_insert_lsn(), pg_catalog.pg_current_wal_flush_lsn(),
    pg_catalog.current_setting('wal_block_size'),
    pg_catalog.pg_size_bytes(pg_catalog.current_setting('wal_segment_size'))) END"""
# A standby has no function for its timeline. The receiver's is at hand at once, but only for a role
# with pg_read_all_stats. The control file's follows within a checkpoint or two.
_ASK_STANDBY = f"""SELECT pg_catalog.concat_ws(
    ' ', {_SYSTEM}, extract(epoch FROM pg_catalog.pg_postmaster_start_time()),
    CASE WHEN pg_catalog.pg_is_in_recovery() THEN pg_catalog.concat_ws(
        ' ',
        greatest(
            (pg_catalog.pg_control_checkpoint()).timeline_id,
            (pg_catalog.pg_control_recovery()).min_recovery_end_timeline,
            (SELECT received_tli FROM pg_catalog.pg_stat_wal_receiver)),
        pg_catalog.pg_last_wal_replay_lsn(),
        extract(epoch FROM
            pg_catalog.clock_timestamp() - pg_catalog.pg_last_xact_replay_timestamp())) END)"""
_PAGE_HEADER, _SEGMENT_HEADER = 24, 40


async def ask_primary(driver: Driver) -> PrimaryReport | None:
    """None if the server is a standby."""
    asked_at = monotonic()
    if not (words := await _ask(driver, _ASK_PRIMARY)):
        return None
    system, file, inserted, flushed, page, segment = words
    lsn = _number(inserted)
    # When the last record ends with its page, the next one's place is past the following page's
    # header. A standby stops at the record's end, and would seem to lack those bytes.
    if lsn % int(segment) == _SEGMENT_HEADER:
        lsn -= _SEGMENT_HEADER
    elif lsn % int(page) == _PAGE_HEADER:
        lsn -= _PAGE_HEADER
    return PrimaryReport(asked_at, int(system), Position(int(file[:8], 16), lsn), _number(flushed))


async def ask_standby(driver: Driver) -> StandbyReport:
    asked_at = monotonic()
    system, started, *replay = await _ask(driver, _ASK_STANDBY)
    position = Position(int(replay[0]), _number(replay[1])) if replay else None
    commit_age = float(replay[2]) if replay[2:] else None
    return StandbyReport(asked_at, int(system), position, started, commit_age)


async def send_on_wal(driver: Driver) -> None:
    """Have an idle primary flush the end of its WAL, by an empty commit.

    A position may lie behind records that no commit has flushed, such as those of a page that a
    read has pruned. The server would keep them from its standbys for up to 15 s.
    """
    await _ask(driver, "SELECT pg_catalog.txid_current()::text")


def lsn_text(lsn: int) -> str:
    return f"{lsn >> 32:X}/{lsn & 0xFFFFFFFF:X}"


async def _ask(driver: Driver, sql: str) -> list[str]:
    value: str | bytes | None = (await driver.execute(sql, (), None, None, True)).rows[0][0]
    # psycopg gives bytes where the encoding is SQL_ASCII.
    return (value.decode() if isinstance(value, bytes) else value or "").split()


def _number(lsn: str) -> int:
    high, low = lsn.split("/")
    return int(high, 16) << 32 | int(low, 16)
