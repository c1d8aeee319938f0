"""The models of an OpenAI-compatible server, as operations."""
