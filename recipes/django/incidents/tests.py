"""An app's own tests. They run as the role migrator, which the policies bind once a request has set a user."""

from django.contrib.auth.models import User
from django.db import connection
from django.test import Client, TestCase, TransactionTestCase

from .models import Incident


def client_of(name):
    client = Client()
    client.force_login(User.objects.get(username=name))
    return client


def become_the_system():
    """A TestCase is one transaction, so the last request's user is still acting."""
    with connection.cursor() as cursor:
        cursor.execute("SELECT rbac.act_as_system()")


class InOneTransaction(TestCase):
    fixtures = ["two_orgs"]

    def test_each_user_sees_their_own_org(self):
        self.assertEqual(client_of("vic").get("/incidents").content, b"disk full;")
        self.assertEqual(client_of("zoe").get("/incidents").content, b"slow login;")
        become_the_system()
        self.assertEqual(Incident.objects.count(), 2)


class WithAFlushAfterEach(TransactionTestCase):
    fixtures = ["two_orgs"]

    def test_an_owner_closes_their_org(self):
        self.assertEqual(client_of("olga").post("/orgs/1/close").status_code, 204)
        self.assertEqual(Incident.objects.count(), 1)

    def test_a_viewer_cannot(self):
        self.assertEqual(client_of("vic").post("/orgs/1/close").status_code, 403)
        self.assertEqual(Incident.objects.count(), 2)
