/* Calls libvcache as a C program does, in an empty working folder. */

#undef NDEBUG
#include <assert.h>
#include <math.h>
#include <pthread.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "vcache.h"

/* The length of a hit, whose content must be `expected`, or else the code. */
static int get(const char *table, const char *freshness, const char *bind, const char *expected) {
    int len = 99;
    char *found = Get(table, "acme", freshness, bind, &len);
    assert(found ? memcmp(found, expected, len) == 0 && found[len] == 0 : len <= 0);
    FreeMem(found);
    return len;
}

static void before_init(void) {
    assert(get("t", "v1", "k", "") == VCACHE_NOT_INITIALIZED);
    assert(Set("t", "acme", "v1", "k", "x", 1) == VCACHE_NOT_INITIALIZED);
    assert(Delete("t") == VCACHE_NOT_INITIALIZED);
    assert(Close() == VCACHE_ERROR);
    assert(Init(NULL, 1, 0.5) == VCACHE_INVALID_ARGUMENT);
    assert(Init("", 1, 0.5) == VCACHE_INVALID_ARGUMENT);
    assert(Init("cache", 1, 0.96) == VCACHE_ERROR);
    assert(Init("cache", 1, NAN) == VCACHE_ERROR);
    assert(Init("cache", 0, 0.5) == VCACHE_ERROR);
}

static void wrong_arguments(void) {
    static char large[1 << 20];
    const char *wrong[] = {NULL, "", "\xff"};
    for (int i = 0; i < 3; i++) {
        assert(get(wrong[i], "v1", "k", "") == VCACHE_INVALID_ARGUMENT);
        assert(Set("t", wrong[i], "v1", "k", "x", 1) == VCACHE_INVALID_ARGUMENT);
        assert(Delete(wrong[i]) == VCACHE_INVALID_ARGUMENT);
    }
    assert(Set("t", "acme", "v1", "", "x", 1) == VCACHE_INVALID_ARGUMENT);
    assert(Set("t", "acme", "v1", "k", NULL, 1) == VCACHE_INVALID_ARGUMENT);
    assert(Set("t", "acme", "v1", "k", "x", -1) == VCACHE_INVALID_ARGUMENT);
    assert(Set("t", "acme", "v1", "k", large, sizeof large) == VCACHE_INVALID_ARGUMENT);
    assert(Get("t", "acme", "v1", "k", NULL) == NULL);
    assert(get("t", "v1", "k", "") == VCACHE_NOT_FOUND);
    assert(Delete("t") == VCACHE_OK);
    assert(access("cache", F_OK) != 0);
}

static void records(void) {
    assert(Set("t", "acme", "v1", "k", "first", 5) == VCACHE_OK);
    assert(Set("t", "acme", "v1", "k", "a\0b", 3) == VCACHE_OK);
    assert(Set("t", "acme", "v1", "empty", "", 0) == VCACHE_OK);
    assert(Close() == VCACHE_OK && Init("cache", 1, 0.5) == VCACHE_OK);
    assert(get("t", "v1", "k", "a\0b") == 3);

    int len = 99;
    char *empty = Get("t", "acme", "v1", "empty", &len);
    assert(empty != NULL && len == 0);
    FreeMem(empty);

    assert(Delete("t") == VCACHE_OK);
    assert(get("t", "v1", "k", "") == VCACHE_NOT_FOUND);
}

static void *set_and_get(void *name) {
    for (int i = 0; i < 1000; i++) {
        char bind[32];
        int len = snprintf(bind, sizeof bind, "%s-%d", (char *)name, i);
        assert(Set("t", "acme", "v1", bind, bind, len) == VCACHE_OK);
        assert(get("t", "v1", bind, bind) == len);
    }
    return NULL;
}

static void threads(void) {
    char *names[] = {"a", "b", "c", "d"};
    pthread_t running[4];
    for (int i = 0; i < 4; i++) {
        assert(pthread_create(&running[i], NULL, set_and_get, names[i]) == 0);
    }
    for (int i = 0; i < 4; i++) {
        assert(Init("cache", 1, 0.5) == VCACHE_OK);
        assert(pthread_join(running[i], NULL) == 0);
    }
}

int main(void) {
    before_init();
    assert(Init("cache", 1, 0.5) == VCACHE_OK);
    wrong_arguments();
    records();
    threads();
    assert(Init("client/below-a-file", 1, 0.5) == VCACHE_OK);
    assert(Set("t", "acme", "v1", "k", "x", 1) == VCACHE_ERROR);
    assert(Close() == VCACHE_OK);
    return 0;
}
