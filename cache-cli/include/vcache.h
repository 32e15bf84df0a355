/* libvcache: a cache of bytes in a folder that many processes share.
 *
 * Every function may be called from any thread. A table, a tenant and a freshness are UTF-8, not
 * empty, and at most 4,096 bytes. A bind is any text that is not empty, up to 16 MiB. */

#ifndef VCACHE_H
#define VCACHE_H

#ifdef __cplusplus
extern "C" {
#endif

enum {
    VCACHE_OK = 1,
    VCACHE_ERROR = 0,
    VCACHE_DISK_FULL = -1,
    VCACHE_INVALID_ARGUMENT = -2,
    VCACHE_NOT_FOUND = -3,
    VCACHE_NOT_INITIALIZED = -4
};

/* Chooses the folder, which is made at the first Set. A shard holds up to max_size_mb times
 * 1,048,576 bytes. When it is full, the most recently used share cap (0 to 0.95) of it stays. */
int Init(const char *base_dir, int max_size_mb, double cap);

/* On a hit, returns a buffer for FreeMem and puts its length in *len. A zero byte follows it.
 * Otherwise returns NULL and puts the code in *len.
 * Like Set, it removes what the tenant holds in this table under another freshness. */
char *Get(const char *table, const char *tenant, const char *freshness, const char *bind, int *len);

/* Stores len bytes, which may be 0, in place of whatever the bind held. */
int Set(const char *table, const char *tenant, const char *freshness, const char *bind,
        const char *content, int len);

/* Removes all records of a table. A table that doesn't exist is no error. */
int Delete(const char *table);

/* Closes all files. Init may follow. */
int Close(void);

/* Frees a buffer from Get. NULL is allowed. */
void FreeMem(char *p);

#ifdef __cplusplus
}
#endif

#endif
