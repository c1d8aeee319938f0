/* A subscription: the input 10 gives 2, 3, 5 and 7.
 *
 * clang --target=wasm32-wasi -O2 primes.c -o primes.wasm
 */
#include <stdio.h>
#include <string.h>

#include "alkcall.h"

static int is_prime(long long n) {
    for (long long divisor = 2; divisor <= n / divisor; divisor++)
        if (n % divisor == 0) return 0;
    return 1;
}

int main(void) {
    long long below;
    if (scanf("%lld", &below) != 1) { /* The input is JSON, on standard input. */
        const char *code = "INVALID_INPUT", *message = "give a whole number";
        alkcall_set_error(code, strlen(code), message, strlen(message), "", 0);
        return 0;
    }
    printf("looking below %lld\n", below); /* A log line, and not an item */
    for (long long n = 2; n < below; n++) {
        char json[24];
        if (is_prime(n) && alkcall_emit_item(json, sprintf(json, "%lld", n)) < 0) break;
    }
    return 0;
}
