// Preloaded into a node, this delays the reads and fsyncs of its data, but not those of its log.
// slow_disk.rs builds it, and sets the delays through a file that both have open.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/uio.h>
#include <time.h>
#include <unistd.h>

enum call { READ, SYNC, CALLS };

// The layout of the file. It is mapped, so a call that is not delayed costs one load.
static struct {
    _Atomic uint64_t micros;
    _Atomic uint64_t times_delayed;
} *dials;

static const char *folder;

__attribute__((constructor)) static void map_dials(void) {
    folder = getenv("SLOW_DISK_FOLDER");
    const char *path = getenv("SLOW_DISK_DIALS");
    int file = folder && path ? open(path, O_RDWR) : -1;
    void *mapped = mmap(NULL, CALLS * sizeof *dials, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    if (mapped == MAP_FAILED) {
        perror("the slow disk cannot map its dials");
        _exit(1);
    }
    close(file);
    dials = mapped;
}

static int holds_data(int file) {
    char name[32], target[PATH_MAX];
    snprintf(name, sizeof name, "/proc/self/fd/%d", file);
    ssize_t length = readlink(name, target, sizeof target - 1);
    if (length < 0) return 0;
    target[length] = '\0';
    size_t prefix = strlen(folder);
    if (strncmp(target, folder, prefix) != 0 || target[prefix] != '/') return 0;
    return strncmp(target + prefix, "/raft-log", strlen("/raft-log")) != 0;
}

static void delay(enum call call, int file) {
    uint64_t micros = dials ? dials[call].micros : 0;
    if (micros == 0 || !holds_data(file)) return;
    dials[call].times_delayed++;
    struct timespec left = {micros / 1000000, micros % 1000000 * 1000};
    while (nanosleep(&left, &left) != 0 && errno == EINTR) {}
}

#define DELAYED(call, result, name, parameters, ...)          \
    result name parameters {                                  \
        static void *_Atomic original;                        \
        if (!original) original = dlsym(RTLD_NEXT, #name);    \
        delay(call, file);                                    \
        return ((result(*) parameters)original)(__VA_ARGS__); \
    }

DELAYED(READ, ssize_t, read, (int file, void *to, size_t size), file, to, size)
DELAYED(READ, ssize_t, readv, (int file, const struct iovec *to, int parts), file, to, parts)
DELAYED(READ, ssize_t, pread, (int file, void *to, size_t size, off_t at), file, to, size, at)
DELAYED(READ, ssize_t, pread64, (int file, void *to, size_t size, off64_t at), file, to, size, at)
DELAYED(SYNC, int, fsync, (int file), file)
DELAYED(SYNC, int, fdatasync, (int file), file)
