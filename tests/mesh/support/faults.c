/* Preloaded into an agent, to give it faults that a healthy kernel does not have.
 *
 * FAULT_CLOCK=FILE   the wall clock shows the seconds since 1970 that FILE holds
 * FAULT_SLEEP=FILE   the host has been asleep for the seconds that FILE holds
 * FAULT_TUN_WRITE    the TUN rejects writes of more than one segment
 * FAULT_TUN_OFFLOAD  the TUN refuses to turn offload on
 * FAULT_UDP_SEND     the driver rejects UDP_SEGMENT
 * FAULT_UDP_TO=FILE  only the path to the IPv4 address whose last number FILE holds rejects it
 * FAULT_KILL_AT=N    the process is killed at the Nth step of writing the file that FAULT_FILE names
 *
 * It also logs "allocation" for each that the first packet thread makes, if LOG_ALLOCATIONS is set.
 * The last thread also serves the control frames, which do allocate.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <linux/if_tun.h>
#include <linux/virtio_net.h>
#include <netinet/in.h>
#include <netinet/udp.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <time.h>
#include <unistd.h>

#define REAL(function) ((__typeof__(function) *)dlsym(RTLD_NEXT, #function))

static int refuse(int error) {
    errno = error;
    return -1;
}

static long number_in(const char *path) {
    long number = 0;
    FILE *file = fopen(path, "r");
    if (file && fscanf(file, "%ld", &number) != 1)
        number = 0;
    if (file)
        fclose(file);
    return number;
}

int clock_gettime(clockid_t clock, struct timespec *time) {
    int result = REAL(clock_gettime)(clock, time);
    if (clock == CLOCK_REALTIME && getenv("FAULT_CLOCK"))
        time->tv_sec = number_in(getenv("FAULT_CLOCK"));
    if (clock == CLOCK_BOOTTIME && getenv("FAULT_SLEEP"))
        time->tv_sec += number_in(getenv("FAULT_SLEEP"));
    return result;
}

ssize_t writev(int fd, const struct iovec *parts, int count) {
    const struct virtio_net_hdr *header = parts[0].iov_base;
    if (getenv("FAULT_TUN_WRITE") && count == 2 && parts[0].iov_len == sizeof *header && header->gso_type)
        return refuse(EINVAL);
    return REAL(writev)(fd, parts, count);
}

int ioctl(int fd, unsigned long request, ...) {
    va_list arguments;
    va_start(arguments, request);
    unsigned long argument = va_arg(arguments, unsigned long);
    va_end(arguments);
    if (getenv("FAULT_TUN_OFFLOAD") && request == TUNSETOFFLOAD && (unsigned)argument)
        return refuse(EINVAL);
    return REAL(ioctl)(fd, request, argument);
}

static int rejects_segments(const struct sockaddr_in *to) {
    const char *file = getenv("FAULT_UDP_TO");
    return getenv("FAULT_UDP_SEND") || (file && (ntohl(to->sin_addr.s_addr) & 0xff) == number_in(file));
}

/* Returns how many messages come before the first that is rejected. */
static long count_accepted(struct mmsghdr *messages, long count) {
    long accepted = 0;
    for (; accepted < count; accepted++) {
        struct cmsghdr *first = CMSG_FIRSTHDR(&messages[accepted].msg_hdr);
        int is_segmented = first && first->cmsg_level == SOL_UDP && first->cmsg_type == UDP_SEGMENT;
        if (is_segmented && rejects_segments(messages[accepted].msg_hdr.msg_name))
            break;
    }
    return accepted;
}

/* The agent calls sendmmsg by its number. */
long syscall(long number, ...) {
    static __typeof__(syscall) *real;
    long words[6];
    va_list arguments;
    va_start(arguments, number);
    for (int index = 0; index < 6; index++)
        words[index] = va_arg(arguments, long);
    va_end(arguments);
    if (number == SYS_sendmmsg && words[2] && !(words[2] = count_accepted((void *)words[1], words[2])))
        return refuse(EIO);
    if (!real)
        real = REAL(syscall);
    return real(number, words[0], words[1], words[2], words[3], words[4], words[5]);
}

static void step(const char *path) {
    static int steps;
    const char *file = getenv("FAULT_FILE");
    if (file && strstr(path, file) && ++steps == atoi(getenv("FAULT_KILL_AT")))
        raise(SIGKILL);
}

static void step_on(int fd) {
    char link[32], path[4096] = "";
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    if (getenv("FAULT_FILE") && readlink(link, path, sizeof path - 1) > 0)
        step(path);
}

/* A file is written in halves, so that a kill can land between them. */
ssize_t write(int fd, const void *bytes, size_t size) {
    struct stat status;
    int is_halved = getenv("FAULT_FILE") && fd > 2 && size > 200 && !fstat(fd, &status) && S_ISREG(status.st_mode);
    step_on(fd);
    return syscall(SYS_write, fd, bytes, is_halved ? size / 2 : size);
}

int fsync(int fd) {
    step_on(fd);
    return REAL(fsync)(fd);
}

int rename(const char *from, const char *to) {
    step(to);
    return REAL(rename)(from, to);
}

int unlink(const char *path) {
    step(path);
    return REAL(unlink)(path);
}

void *__libc_malloc(size_t), *__libc_calloc(size_t, size_t), *__libc_realloc(void *, size_t);

static void *logged(void *memory) {
    char thread[16];
    if (getenv("LOG_ALLOCATIONS") && !prctl(PR_GET_NAME, thread) && !strcmp(thread, "packets-0"))
        return write(STDERR_FILENO, "allocation\n", 11) < 0 ? NULL : memory;
    return memory;
}

void *malloc(size_t size) { return logged(__libc_malloc(size)); }
void *calloc(size_t count, size_t size) { return logged(__libc_calloc(count, size)); }
void *realloc(void *memory, size_t size) { return logged(__libc_realloc(memory, size)); }
