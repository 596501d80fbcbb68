"""Planning jobs on Procrastinate. A job names only its scheme, whose stored state says what is wanted."""

from pathlib import Path

from procrastinate import SyncPsycopgConnector
from procrastinate.jobs import Job
from procrastinate.manager import JobManager
from procrastinate.schema import SchemaManager
from sqlalchemy import Connection, text

from planner.service import queries
from planner.service.control.state import Urgency
from planner.store import tables
from planner.store.database import Database, lock_schema, upsert

URGENT_QUEUE, USUAL_QUEUE = "urgent", "usual"
_VERSION_DOCUMENT = "queue_version"

_JOBS = JobManager(SyncPsycopgConnector())  # it is never opened: each call is given a connection
_RAISE = text(
    "UPDATE procrastinate_jobs SET priority = :priority, queue_name = :queue"
    " WHERE lock = :scheme AND status = 'todo' AND priority < :priority"
)
_IS_WAITING = text("SELECT EXISTS (SELECT FROM procrastinate_jobs WHERE lock = :scheme AND status = 'todo')")


def install(database: Database) -> None:
    """Makes Procrastinate's tables, or applies the migrations that a newer release of it has brought."""
    migrations = sorted(Path(SchemaManager.get_migrations_path()).glob("*.sql"))
    with database.begin() as connection:
        lock_schema(connection)
        if connection.scalar(text("SELECT to_regclass('procrastinate_jobs')")) is None:
            scripts = [str(SchemaManager.get_schema())]
        else:
            last = queries.document(connection, "", _VERSION_DOCUMENT) or migrations[-1].name
            scripts = [file.read_text(encoding="utf-8") for file in migrations if file.name > last]
        for script in scripts:
            connection.exec_driver_sql(script, execution_options={"no_parameters": True})
        if scripts:
            row = {"scheme": "", "name": _VERSION_DOCUMENT, "body": migrations[-1].name}
            upsert(connection, tables.documents, [row])


def enqueue(connection: Connection, scheme: str, urgency: Urgency, is_new: bool) -> None:
    """Under the scheme's lock and in its transaction, so a job is queued exactly when the state says so."""
    queue = URGENT_QUEUE if urgency == Urgency.URGENT else USUAL_QUEUE
    connection.execute(_RAISE, {"scheme": scheme, "priority": int(urgency), "queue": queue})
    if is_new and not connection.scalar(_IS_WAITING, {"scheme": scheme}):
        # No two jobs with one lock are ever given out at once.
        job = Job(queue=queue, priority=int(urgency), lock=scheme, queueing_lock=None, task_name="plan")
        _JOBS.defer_job(job, connection=connection.connection.driver_connection)
