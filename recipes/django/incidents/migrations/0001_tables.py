from django.conf import settings
from django.db import migrations, models


def key() -> tuple[str, "models.BigAutoField[int, int]"]:
    return "id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")


class Migration(migrations.Migration):
    initial = True
    dependencies = [migrations.swappable_dependency(settings.AUTH_USER_MODEL)]
    operations = [
        migrations.CreateModel("Org", [key()], {"abstract": False}),
        migrations.CreateModel(
            "Member",
            [
                key(),
                ("org", models.ForeignKey("incidents.org", models.CASCADE)),
                ("user", models.ForeignKey(settings.AUTH_USER_MODEL, models.CASCADE)),
                ("role", models.TextField()),
            ],
            {"abstract": False},
        ),
        migrations.CreateModel(
            "Incident",
            [
                key(),
                ("org", models.ForeignKey("incidents.org", models.CASCADE)),
                ("title", models.TextField()),
            ],
            {"abstract": False},
        ),
    ]
