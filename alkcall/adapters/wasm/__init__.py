"""Runs WebAssembly modules and components, called guests, as operations.

Start at `adapter.from_wasm`. `operation` runs on the event loop, and `call` in the guest's thread.
`core` and `preview1` host core modules, and `component` and `preview2` host components. This
package may use the layers below `adapters`.
"""
