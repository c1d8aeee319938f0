"""HTTP services, described by OpenAPI or by hand, as operations."""
