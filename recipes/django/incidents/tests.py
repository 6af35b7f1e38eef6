"""An app's own tests. They run as the role migrator, which the policies bind once a request has set a user."""

from contextlib import suppress
from unittest.mock import patch

from django.contrib.auth.models import User
from django.core.exceptions import ImproperlyConfigured
from django.db import Error, IntegrityError, connection
from django.test import Client, TestCase, TransactionTestCase

from .models import Incident
from .rbac import acting_as


def client_of(name):
    client = Client()
    client.force_login(User.objects.get(username=name))
    return client


class InOneTransaction(TestCase):
    fixtures = ["two_orgs"]

    def test_each_user_sees_their_own_org(self):
        self.assertEqual(client_of("vic").get("/incidents").content, b"disk full;")
        self.assertEqual(client_of("zoe").get("/incidents").content, b"slow login;")
        self.assertEqual(Incident.objects.count(), 2)

    def test_atomic_requests_is_refused(self):
        with (
            patch.dict(connection.settings_dict, ATOMIC_REQUESTS=True),
            self.assertRaises(ImproperlyConfigured),
        ):
            client_of("vic").get("/incidents")

    def test_a_user_acts_only_inside_the_block(self):
        with acting_as("3"):
            with acting_as("1"):
                self.assertEqual(Incident.objects.get().title, "disk full")
            self.assertEqual(Incident.objects.get().title, "slow login")
        self.assertEqual(Incident.objects.count(), 2)

    def test_a_block_does_not_widen_the_identity_around_it(self):
        with connection.cursor() as cursor:
            cursor.execute("SELECT rbac.act_as('1', scope => 'org/2')")
        with acting_as("3"):
            pass
        self.assertEqual(Incident.objects.count(), 0)


class WithAFlushAfterEach(TransactionTestCase):
    fixtures = ["two_orgs"]

    def test_an_owner_closes_their_org(self):
        self.assertEqual(client_of("olga").post("/orgs/1/close").status_code, 204)
        self.assertEqual(Incident.objects.count(), 1)

    def test_a_viewer_cannot(self):
        self.assertEqual(client_of("vic").post("/orgs/1/close").status_code, 403)
        self.assertEqual(Incident.objects.count(), 2)

    def test_the_last_owner_cannot_leave(self):
        self.assertEqual(client_of("olga").post("/orgs/1/leave").status_code, 409)

    def test_a_swallowed_error_is_no_success(self):
        with self.assertRaises(Error), acting_as("1"), suppress(IntegrityError):
            Incident.objects.create(org_id=1, title=None)
