"""Sends [user, path, title] requests through the Django recipe. A title makes one a POST."""

import json
import sys

import django
from django.test import Client


def answer(name, path, title=None):
    client = Client(headers={"host": "localhost"})
    if name:
        client.force_login(django.apps.apps.get_model("auth.User").objects.get(username=name))
    if title is not None:
        return client.post(path, {"title": title}).status_code
    return client.get(path).getvalue().decode()


django.setup()
print(json.dumps([answer(*request) for request in json.loads(sys.argv[1])]))
