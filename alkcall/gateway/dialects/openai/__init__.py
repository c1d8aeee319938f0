"""OpenAI's API, in front of the operations under `models/`."""
