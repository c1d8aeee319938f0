"""WebAssembly guests as operations. `adapter.from_wasm` is the way in."""
