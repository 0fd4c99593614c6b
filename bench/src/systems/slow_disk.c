// Preloaded into a node, this delays the reads of its data, the fsyncs of its data, or those of its
// log. slow_disk.rs builds it, and sets the delays through a file that both have open. So does
// tests/common/disk.rs.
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

enum call { READ, SYNC, LOG_SYNC, CALLS };
enum place { ELSEWHERE, DATA, LOG };

// A delayed call looks at its dial this often, so that turning it down ends a hang.
enum { LOOK_EVERY_MICROS = 50000 };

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

static enum place place_of(int file) {
    char name[32], target[PATH_MAX];
    snprintf(name, sizeof name, "/proc/self/fd/%d", file);
    ssize_t length = readlink(name, target, sizeof target - 1);
    if (length < 0) return ELSEWHERE;
    target[length] = '\0';
    size_t prefix = strlen(folder);
    if (strncmp(target, folder, prefix) != 0 || target[prefix] != '/') return ELSEWHERE;
    return strncmp(target + prefix, "/raft-log", strlen("/raft-log")) == 0 ? LOG : DATA;
}

static void delay_at(enum place place, enum call call, int file) {
    if (!dials || dials[call].micros == 0 || place_of(file) != place) return;
    dials[call].times_delayed++;
    for (uint64_t slept = 0, due; slept < (due = dials[call].micros);) {
        uint64_t micros = due - slept < LOOK_EVERY_MICROS ? due - slept : LOOK_EVERY_MICROS;
        struct timespec left = {0, micros * 1000};
        while (nanosleep(&left, &left) != 0 && errno == EINTR) {}
        slept += micros;
    }
}

static void delay(enum call call, int file) {
    delay_at(DATA, call, file);
    if (call == SYNC) delay_at(LOG, LOG_SYNC, file);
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
