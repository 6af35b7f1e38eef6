"""pg_rbac with SQLAlchemy and psycopg 3."""

from sqlalchemy import (
    BigInteger,
    Connection,
    Engine,
    ForeignKey,
    Text,
    create_engine,
    delete,
    event,
    func,
    select,
)
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, SessionTransaction, mapped_column


class Base(DeclarativeBase):
    pass


class Org(Base):
    __tablename__ = "orgs"

    id: Mapped[int] = mapped_column(BigInteger, primary_key=True)


class Incident(Base):
    __tablename__ = "incidents"

    id: Mapped[int] = mapped_column(BigInteger, primary_key=True)
    org_id: Mapped[int] = mapped_column(BigInteger, ForeignKey("orgs.id"), index=True)
    title: Mapped[str] = mapped_column(Text)
    summary: Mapped[str | None] = mapped_column(Text)


def connect() -> Engine:
    """Connects by libpq's variables. PgBouncer before 1.21 needs prepared statements turned off."""
    return create_engine("postgresql+psycopg://", connect_args={"prepare_threshold": None})


def session_for(engine: Engine, user_id: str | None) -> Session:
    """A session whose every transaction acts as this user, also those that follow a commit."""
    session = Session(engine)

    @event.listens_for(session, "after_begin")
    def act_as(_session: Session, transaction: SessionTransaction, connection: Connection) -> None:
        if not transaction.nested:
            connection.execute(select(func.rbac.act_as(user_id, True)))

    return session


def list_incidents(session: Session) -> list[str]:
    return list(session.scalars(select(Incident.title).order_by(Incident.id)))


def report_incident(session: Session, org_id: int, title: str) -> None:
    """A refusal raises ProgrammingError, whose orig.sqlstate is 42501."""
    session.add(Incident(org_id=org_id, title=title))
    session.commit()


def delete_incident(session: Session, incident_id: int) -> None:
    """A policy skips a row that the user may not delete, and raises nothing."""
    if session.scalar(delete(Incident).where(Incident.id == incident_id).returning(Incident.id)) is None:
        raise PermissionError(f"incident {incident_id} is not there, or may not be deleted")
    session.commit()


def may_report(session: Session, org_id: int) -> bool:
    return bool(session.scalar(select(func.rbac.can("incident.create", f"org/{org_id}"))))
