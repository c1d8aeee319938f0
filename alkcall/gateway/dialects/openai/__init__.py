"""Serves OpenAI's API in front of the operations under `models/`.

Start at `routes`. `answers` frames what a model produces, and `failures` frames errors. Like any
dialect, it may use the rest of `gateway` and the layers below, such as `adapters.models`.
"""
