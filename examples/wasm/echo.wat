;; A component, to be served as a query. It answers with its input.
;; There is nothing to build: a .wat file is served as it is.
(component
  (import "alkcall:guest/call@0.1.0" (instance $call
    (export "input" (func (result string)))
    (export "set-result" (func (param "json" string) (result s32)))))

  (core module $storage
    (memory (export "memory") 1)
    ;; The host allocates once, for the input, so this need only make room for it.
    (func (export "realloc") (param i32 i32 i32) (param $size i32) (result i32)
      (drop (memory.grow (i32.add (i32.shr_u (local.get $size) (i32.const 16)) (i32.const 1))))
      (i32.const 8)))
  (core instance $storage (instantiate $storage))
  (alias core export $storage "memory" (core memory $memory))
  (alias core export $storage "realloc" (core func $realloc))
  (core func $input (canon lower (func $call "input") (memory $memory) (realloc $realloc)))
  (core func $answer (canon lower (func $call "set-result") (memory $memory)))

  (core module $main
    (import "host" "memory" (memory 1))
    (import "host" "input" (func $input (param i32)))
    (import "host" "answer" (func $answer (param i32 i32) (result i32)))
    (func (export "run")
      (call $input (i32.const 0))  ;; Leaves a pointer at 0 and a length at 4.
      (drop (call $answer (i32.load (i32.const 0)) (i32.load (i32.const 4))))))
  (core instance $main (instantiate $main (with "host" (instance
    (export "memory" (memory $memory))
    (export "input" (func $input))
    (export "answer" (func $answer))))))

  (func (export "run") (canon lift (core func $main "run"))))
