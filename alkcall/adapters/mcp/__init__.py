"""Offers the tools of an MCP server as operations, through the official SDK.

Start at `adapter.from_mcp`. `link` keeps the connection and calls the tools, and `transports` opens
it. This package may use the layers below `adapters`.
"""
