"""Adapters, which offer things from outside alkcall as operations.

`openapi` adapts HTTP services, `mcp` the tools of MCP servers, `wasm` WebAssembly guests, and
`models` the models of OpenAI-compatible servers. Each says where to start. They may use `http`,
`graph` and the layers below them, but not `gateway` or `node`.
"""
