/* Stands in for a disk that has taken the data and then fails to sync it, once the file FAIL_ONCE exists. */

#define _GNU_SOURCE
#include <errno.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

/* The store also syncs when its file has grown. That comes before the data, so it is let through. */
static int has_grown;

int ftruncate64(int file, off64_t size) {
    has_grown = size > lseek64(file, 0, SEEK_END);
    return (int)syscall(SYS_ftruncate, file, size);
}

int fdatasync(int file) {
    int is_spared = has_grown;
    has_grown = 0;
    if (is_spared || unlink(getenv("FAIL_ONCE")) != 0) return fsync(file);
    errno = ENOSPC;
    return -1;
}
