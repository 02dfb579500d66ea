/* Preloaded into an agent, to give it faults that a healthy kernel does not have.
 *
 * FAULT_CLOCK=FILE   the wall clock shows the seconds since 1970 that FILE holds
 * FAULT_TUN_WRITE    the TUN rejects writes of more than one segment
 * FAULT_TUN_OFFLOAD  the TUN refuses to turn offload on
 * FAULT_UDP_SEND     the driver rejects UDP_SEGMENT
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <linux/if_tun.h>
#include <linux/virtio_net.h>
#include <netinet/udp.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <sys/uio.h>
#include <time.h>

#define REAL(function) ((__typeof__(function) *)dlsym(RTLD_NEXT, #function))

static int refuse(int error) {
    errno = error;
    return -1;
}

int clock_gettime(clockid_t clock, struct timespec *time) {
    int result = REAL(clock_gettime)(clock, time);
    FILE *file = clock == CLOCK_REALTIME && getenv("FAULT_CLOCK") ? fopen(getenv("FAULT_CLOCK"), "r") : NULL;
    if (file) {
        if (fscanf(file, "%ld", &time->tv_sec) != 1)
            time->tv_sec = 0;
        fclose(file);
    }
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

int sendmmsg(int fd, struct mmsghdr *messages, unsigned count, int flags) {
    unsigned plain = 0;
    for (; plain < count; plain++) {
        struct cmsghdr *first = CMSG_FIRSTHDR(&messages[plain].msg_hdr);
        if (getenv("FAULT_UDP_SEND") && first && first->cmsg_level == SOL_UDP && first->cmsg_type == UDP_SEGMENT)
            break;
    }
    return plain ? REAL(sendmmsg)(fd, messages, plain, flags) : refuse(EIO);
}
