;; A core module that knows only TensorWasm's contract. It streams two chunks.
;; There is nothing to build: a .wat file is served as it is.
(module
  (import "wasi:tensor/host@0.1.0" "emit-chunk" (func $emit (param i32 i32) (result i32)))
  (import "wasi:tensor/host@0.1.0" "flush" (func $flush (result i32)))
  (memory (export "memory") 1)
  (data (i32.const 0) "hello, world")
  (func (export "_start")
    (if (call $emit (i32.const 0) (i32.const 7)) (then (return)))
    (drop (call $flush))
    (drop (call $emit (i32.const 7) (i32.const 5)))))
