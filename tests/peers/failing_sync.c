/* Stands in for a disk that has taken the data and then fails to sync it, once the file FAIL_ONCE exists. */

#include <errno.h>
#include <stdlib.h>
#include <unistd.h>

int fdatasync(int file) {
    if (unlink(getenv("FAIL_ONCE")) != 0) return fsync(file);
    errno = ENOSPC;
    return -1;
}
