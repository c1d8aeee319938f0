"""Offers HTTP services, described by OpenAPI or by hand, as operations.

Start at `adapter.from_openapi`. `documents`, `endpoints` and `schemas` read the description, and
`importer` makes the registrations. A call passes through `inputs`, `requests`, `upstream` and
`replies`. This package may use the layers below `adapters`.
"""
