/* Preloaded, this fails the C library's file operations under one folder: Python's and
   TensorStore's alike. Those numbered from `first` to before `last` fail with `error`. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

static char folder[4096];
static int count, first, last, error;

/* Returns the number of operations since the call before. */
int arm(const char *new_folder, int new_first, int new_last, int new_error) {
    int seen = count;
    count = 0, first = new_first, last = new_last, error = new_error;
    strcpy(folder, new_folder);
    return seen;
}

static int by_path(long path) {
    if (!*folder || !path || strncmp((char *)path, folder, strlen(folder))) return 0;
    int number = __atomic_fetch_add(&count, 1, __ATOMIC_SEQ_CST);
    return number >= first && number < last && (errno = error);
}

static int by_descriptor(long descriptor) {
    char link[32], path[4096] = "";
    if (!*folder || (int)descriptor < 0) return 0;
    sprintf(link, "/proc/self/fd/%d", (int)descriptor);
    return readlink(link, path, sizeof path - 1) > 0 && by_path((long)path);
}

#define WRAP(name, fails, failure)                                                  \
    long wrap_##name(long, long, long, long, long) __asm__(#name);                  \
    long wrap_##name(long a, long b, long c, long d, long e) {                      \
        static long (*real)(long, long, long, long, long);                          \
        if (!real) real = dlsym(RTLD_NEXT, #name);                                  \
        return (fails) ? failure : real(a, b, c, d, e);                             \
    }
#define PATH(name) WRAP(name, by_path(a), -1)
#define OPEN(name) WRAP(name, by_descriptor(a), -1)
#define AT(name) WRAP(name, by_descriptor(a) || by_path(b), -1)

PATH(open) PATH(open64) PATH(stat) PATH(stat64) PATH(lstat) PATH(lstat64)
PATH(mkdir) PATH(rmdir) PATH(unlink) PATH(rename)
OPEN(read) OPEN(pread) OPEN(pread64) OPEN(write) OPEN(writev) OPEN(fsync) OPEN(fstat) OPEN(fstat64)
AT(openat) AT(openat64) AT(fstatat) AT(fstatat64) AT(unlinkat) AT(renameat)
WRAP(opendir, by_path(a), 0) WRAP(fdopendir, by_descriptor(a), 0)
