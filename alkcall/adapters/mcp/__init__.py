"""The tools of an MCP server as operations, through the official SDK."""
