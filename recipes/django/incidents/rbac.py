"""pg_rbac with Django. Copy this file into your project."""

import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, cast

from django.core.exceptions import ImproperlyConfigured, PermissionDenied
from django.db import DatabaseError, connection, models, transaction
from django.http import HttpRequest, HttpResponse, HttpResponseBase, StreamingHttpResponse

STATUSES = {"42501": 403, "28000": 401, "23514": 409}


def _select(expression: str, *values: Any) -> Any:
    with connection.cursor() as cursor:
        cursor.execute(f"SELECT {expression}", values)
        return cursor.fetchone()[0]


def _way_back() -> tuple[Any, ...]:
    """The call that brings the present identity back."""
    who = json.loads(_select("rbac.whoami()::text"))
    if who["kind"] in ("key", "impersonation"):
        raise RuntimeError(f"acting_as could not bring back the {who['kind']} that is acting")
    if who["kind"] == "system":
        return ("rbac.act_as_system()",)
    return "rbac.act_as(%s::text, scope => %s::text)", who["user_id"], who.get("scope")


@contextmanager
def acting_as(user_id: str | None) -> Iterator[None]:
    """One transaction as this user. Use it in tasks too."""
    # A TestCase runs all of its requests in one transaction, where a seal would refuse the second.
    is_nested = connection.in_atomic_block
    with transaction.atomic():
        closing = _way_back() if is_nested else ("1",)
        _select("rbac.act_as(%s::text, seal => %s)", user_id, not is_nested)
        yield
        # It fails if the block has swallowed a database error, where the commit would lose its writes
        # in silence.
        _select(*closing)


class _Failed(Exception):
    """Rolls a request back."""


def _streamed_as(user_id: str | None, chunks: Iterable[bytes]) -> Iterator[bytes]:
    with acting_as(user_id):
        yield from chunks


class ActingUserMiddleware:
    """Opens the transaction itself. That of ATOMIC_REQUESTS starts after middleware, and ends before a
    TemplateResponse is rendered."""

    def __init__(self, get_response: Callable[[HttpRequest], HttpResponseBase]) -> None:
        # Its savepoint around the view would undo a view that has swallowed an error, in silence.
        if connection.settings_dict["ATOMIC_REQUESTS"]:
            raise ImproperlyConfigured("Turn ATOMIC_REQUESTS off: ActingUserMiddleware takes its place.")
        self.get_response = get_response

    def __call__(self, request: HttpRequest) -> HttpResponseBase:
        user_id = str(request.user.pk) if request.user.is_authenticated else None
        committed: list[bool] = []
        try:
            with acting_as(user_id):
                transaction.on_commit(lambda: committed.append(True))
                response = self.get_response(request)
                # Django has turned any exception into a response by now.
                if response.status_code >= 400:
                    raise _Failed
        except _Failed:
            pass
        except DatabaseError as error:
            # Deferred rules, such as that an org keeps an owner, are judged at the commit. An error
            # of an on_commit callback is no refusal, because the request's writes have been kept.
            refusal = self.process_exception(request, error)
            if refusal is None or committed:
                raise
            return refusal
        if isinstance(response, StreamingHttpResponse) and not response.is_async:
            chunks = cast(Iterable[bytes], response.streaming_content)
            response.streaming_content = _streamed_as(user_id, chunks)
        return response

    def process_exception(self, _request: HttpRequest, exception: Exception) -> HttpResponse | None:
        status = STATUSES.get(getattr(exception.__cause__, "sqlstate", ""))
        return HttpResponse(status=status) if status else None


class Protected(models.Model):
    """A policy skips a row that the user may not change, and raises nothing. This makes that a 403."""

    class Meta:
        abstract = True

    def save(self, **options: Any) -> None:
        try:
            # Left alone, Django would go on to INSERT the row.
            super().save(**{"force_update": not self._state.adding and self.pk is not None, **options})
        except DatabaseError as error:
            if error.__cause__ is None:
                raise PermissionDenied from error
            raise

    def delete(self, using: Any = None, keep_parents: bool = False) -> tuple[int, dict[str, int]]:
        with transaction.atomic(using):
            total, by_model = super().delete(using, keep_parents)
            if not by_model.get(self._meta.label):
                raise PermissionDenied
        return total, by_model
