"""No view filters by tenant or checks a role."""

from django.http import HttpRequest, HttpResponse, StreamingHttpResponse
from django.shortcuts import get_object_or_404
from django.template import engines
from django.template.response import TemplateResponse
from django.urls import path
from django.views.decorators.http import require_POST

from .models import Incident, Member, Org


def page(request: HttpRequest) -> HttpResponse:
    template = engines["django"].from_string("{% for each in incidents %}{{ each.title }};{% endfor %}")
    return TemplateResponse(request, template, {"incidents": Incident.objects.order_by("id")})


def export(_request: HttpRequest) -> StreamingHttpResponse:
    return StreamingHttpResponse(f"{each.title};" for each in Incident.objects.order_by("id").iterator())


@require_POST
def report(request: HttpRequest, org_id: int) -> HttpResponse:
    Incident.objects.create(org_id=org_id, title=request.POST["title"])
    return HttpResponse(status=201)


@require_POST
def rename(request: HttpRequest, incident_id: int) -> HttpResponse:
    incident = get_object_or_404(Incident, pk=incident_id)
    incident.title = request.POST["title"]
    incident.save()
    return HttpResponse(status=204)


@require_POST
def close_org(_request: HttpRequest, org_id: int) -> HttpResponse:
    get_object_or_404(Org, pk=org_id).delete()
    return HttpResponse(status=204)


@require_POST
def leave_org(request: HttpRequest, org_id: int) -> HttpResponse:
    get_object_or_404(Member, org_id=org_id, user_id=request.user.pk).delete()
    return HttpResponse(status=204)


urlpatterns = [
    path("incidents", page),
    path("incidents.txt", export),
    path("incidents/<int:incident_id>", rename),
    path("orgs/<int:org_id>/incidents", report),
    path("orgs/<int:org_id>/close", close_org),
    path("orgs/<int:org_id>/leave", leave_org),
]
