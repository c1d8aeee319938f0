/* The host's functions, for a core module written in C. wit/ says what each one does. */
#ifndef ALKCALL_H
#define ALKCALL_H

#include <stddef.h>

enum { ALKCALL_WRONG_KIND = -1, ALKCALL_PAST_CAP = -2, ALKCALL_READER_GONE = -3 };
enum alkcall_level { ALKCALL_DEBUG, ALKCALL_INFO, ALKCALL_WARNING, ALKCALL_ERROR };

#define TENSOR_IMPORT(name) \
    __attribute__((import_module("wasi:tensor/host@0.1.0"), import_name(name)))
#define ALKCALL_IMPORT(name) \
    __attribute__((import_module("alkcall:guest/call@0.1.0"), import_name(name)))

TENSOR_IMPORT("emit-chunk") int tensor_emit_chunk(const void *bytes, size_t size);
TENSOR_IMPORT("flush") int tensor_flush(void);

ALKCALL_IMPORT("emit-item") int alkcall_emit_item(const char *json, size_t size);
ALKCALL_IMPORT("log") void alkcall_log(enum alkcall_level level, const char *message, size_t size);
ALKCALL_IMPORT("set-result") int alkcall_set_result(const char *json, size_t size);
ALKCALL_IMPORT("set-error") int alkcall_set_error(
    const char *code, size_t code_size,
    const char *message, size_t message_size,
    const char *details, size_t details_size);

#endif
