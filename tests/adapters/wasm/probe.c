/* Logs what the C library and the host give it, then emits until it is refused. */
#include <errno.h>
#include <stdio.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>
#include <wasi/api.h>

#include "alkcall.h"

extern char **environ;
static char chunk[65537];

int main(int count, char **arguments) {
    unsigned long long noise = 0;
    getentropy(&noise, sizeof noise);
    usleep(1000);
    __wasi_timestamp_t used = -1;
    if (__wasi_clock_time_get(__WASI_CLOCKID_PROCESS_CPUTIME_ID, 0, &used)) return 8;
    if (used > 10000000000 || send(1, "", 0, 0) != -1 || errno != ENOTSOCK) return 9;
    printf("%s file=%d socket=%d environment=%d clock=%d random=%d\n", arguments[count - 1],
           fopen(__FILE__, "r") != NULL, send(3, "", 0, 0) == 0, environ && *environ,
           time(NULL) > 1700000000, noise != 0);
    int small = tensor_emit_chunk(chunk, 1), large = tensor_emit_chunk(chunk, sizeof chunk), code;
    fprintf(stderr, "%d %d\n", small, large);
    while ((code = tensor_emit_chunk(chunk, 65536)) == 0) continue;
    char name[] = {'G', 'O', 'T', '_', '0' - code};
    alkcall_set_error(name, sizeof name, "", 0, "", 0);
    return 0;
}
