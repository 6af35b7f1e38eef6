from django.conf import settings
from django.db import models

from .rbac import Protected


class Org(Protected):
    pass


class Member(Protected):
    org = models.ForeignKey(Org, models.CASCADE)
    user = models.ForeignKey(settings.AUTH_USER_MODEL, models.CASCADE)
    role = models.TextField()


class Incident(Protected):
    org = models.ForeignKey(Org, models.CASCADE)
    title = models.TextField()
