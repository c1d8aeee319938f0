;; `wasi:tensor/host` for a wrapped guest; wrapper.py says why. A chunk goes to the host in hex,
;; 64 KiB at a time. Each piece carries the whole chunk's size, so the first can be refused.
;; The hex is built in the first two pages of memory, and the chunk arrives after them.
(component
  (import "pipe" (instance $pipe
    (export "piece" (func (param "hex" string) (param "size" u32) (result s32)))
    (export "flush" (func (result s32)))))

  (core module $storage
    (memory (export "memory") 4)
    (func (export "realloc") (param i32 i32 i32) (param $size i32) (result i32)
      (local $lack i32)
      ;; Always a byte more than the chunk, and whole pages, since it is read 16 bytes at a time.
      (local.set $lack (i32.sub
        (i32.add (i32.shr_u (local.get $size) (i32.const 16)) (i32.const 3)) (memory.size)))
      (if (i32.gt_s (local.get $lack) (i32.const 0)) (then (drop (memory.grow (local.get $lack)))))
      (i32.const 0x20000)))
  (core instance $storage (instantiate $storage))
  (alias core export $storage "memory" (core memory $memory))
  (alias core export $storage "realloc" (core func $realloc))
  (core func $piece (canon lower (func $pipe "piece") (memory $memory)))

  (core module $encoder
    (import "host" "memory" (memory 4))
    (import "host" "piece" (func $piece (param i32 i32 i32) (result i32)))

    (func $encode (param $from i32) (param $size i32)
      (local $to i32) (local $bytes v128) (local $high v128) (local $low v128) (local $digits v128)
      (local.set $digits (v128.const i8x16 48 49 50 51 52 53 54 55 56 57 97 98 99 100 101 102))
      (loop $more
        (local.set $bytes (v128.load (local.get $from)))
        (local.set $high (i8x16.swizzle (local.get $digits)
          (i8x16.shr_u (local.get $bytes) (i32.const 4))))
        (local.set $low (i8x16.swizzle (local.get $digits)
          (v128.and (local.get $bytes) (i8x16.splat (i32.const 15)))))
        (v128.store (local.get $to) (i8x16.shuffle 0 16 1 17 2 18 3 19 4 20 5 21 6 22 7 23
          (local.get $high) (local.get $low)))
        (v128.store offset=16 (local.get $to)
          (i8x16.shuffle 8 24 9 25 10 26 11 27 12 28 13 29 14 30 15 31
            (local.get $high) (local.get $low)))
        (local.set $from (i32.add (local.get $from) (i32.const 16)))
        (local.set $to (i32.add (local.get $to) (i32.const 32)))
        (br_if $more (i32.lt_u (local.get $to) (i32.shl (local.get $size) (i32.const 1))))))

    (func (export "emit-chunk") (param $at i32) (param $size i32) (result i32)
      (local $left i32) (local $step i32) (local $code i32)
      (local.set $left (local.get $size))
      (loop $more
        (local.set $step (select (local.get $left) (i32.const 0x10000)
          (i32.lt_u (local.get $left) (i32.const 0x10000))))
        (call $encode (local.get $at) (local.get $step))
        (local.set $code
          (call $piece (i32.const 0) (i32.shl (local.get $step) (i32.const 1)) (local.get $size)))
        (local.set $at (i32.add (local.get $at) (local.get $step)))
        (local.set $left (i32.sub (local.get $left) (local.get $step)))
        (br_if $more (i32.and (i32.eqz (local.get $code)) (i32.ne (local.get $left) (i32.const 0)))))
      (local.get $code)))
  (core instance $encoder (instantiate $encoder
    (with "host" (instance (export "memory" (memory $memory)) (export "piece" (func $piece))))))

  (func (export "emit-chunk") (param "bytes" (list u8)) (result s32)
    (canon lift (core func $encoder "emit-chunk") (memory $memory) (realloc $realloc)))
  (export "flush" (func $pipe "flush")))
