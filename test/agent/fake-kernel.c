/*
 * Stands in for the kernel behind ioctl() and, for spidev, write(). It reads each call through the real headers, so a
 * wrong offset or request number shows as it would on a board.
 *
 * A chip is a file that holds "chip <label> <lines>", a bus one that holds "spi <bufsiz>". Beside it appear:
 *   <file>.calls    what was asked, a JSON object a line
 *   <file>.<line>   a FIFO that is the line's descriptor, to which a test writes edge events
 *   <file>.wire     all that was written to the bus
 */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <linux/gpio.h>
#include <linux/spi/spidev.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#define BUSY_LINE 7
#define MAX_FD 1024

static struct { char chip[256]; unsigned line; __u64 flags; int value; } held[MAX_FD];
static struct { char path[256]; unsigned bufsiz; } buses[MAX_FD];

static int fail(int code) {
  errno = code;
  return -1;
}

static FILE *beside(const char *path, const char *suffix) {
  char name[300];
  snprintf(name, sizeof name, "%s.%s", path, suffix);
  return fopen(name, "a");
}

static int note(const char *path, const char *format, ...) {
  FILE *file = beside(path, "calls");
  va_list args;
  va_start(args, format);
  vfprintf(file, format, args);
  va_end(args);
  fputc('\n', file);
  return fclose(file);
}

static int level(int fd) { return held[fd].value ^ !!(held[fd].flags & GPIO_V2_LINE_FLAG_ACTIVE_LOW); }

static int take_line(const char *path, unsigned lines, struct gpio_v2_line_request *request) {
  static const __u32 zero[5];
  struct gpio_v2_line_config *config = &request->config;
  unsigned line = request->offsets[0], debounce = 0;
  int value = 0, is_input = !!(config->flags & GPIO_V2_LINE_FLAG_INPUT);
  if (request->num_lines != 1 || line >= lines) return fail(EINVAL);
  if (memcmp(request->padding, zero, sizeof zero) || memcmp(config->padding, zero, sizeof zero)) return fail(EINVAL);
  if (is_input == !!(config->flags & GPIO_V2_LINE_FLAG_OUTPUT)) return fail(EINVAL);
  if (line == BUSY_LINE) return fail(EBUSY);
  for (unsigned i = 0; i < config->num_attrs; i++) {
    struct gpio_v2_line_attribute *attr = &config->attrs[i].attr;
    if (!(config->attrs[i].mask & 1)) continue;
    if (attr->id == GPIO_V2_LINE_ATTR_ID_OUTPUT_VALUES) value = attr->values & 1;
    if (attr->id == GPIO_V2_LINE_ATTR_ID_DEBOUNCE) debounce = attr->debounce_period_us;
  }
  char fifo[300];
  snprintf(fifo, sizeof fifo, "%s.%u", path, line);
  mkfifo(fifo, 0600);
  int fd = request->fd = open(fifo, O_RDWR);
  strcpy(held[fd].chip, path);
  held[fd].line = line;
  held[fd].flags = config->flags;
  held[fd].value = value;
  if (!is_input) return note(path, "{\"output\":%u,\"level\":%d,\"by\":\"%s\"}", line, level(fd), request->consumer);
  return note(path, "{\"input\":%u,\"debounce\":%u,\"pullUp\":%d,\"activeLow\":%d,\"edges\":%d}", line, debounce,
              !!(config->flags & GPIO_V2_LINE_FLAG_BIAS_PULL_UP), !!(config->flags & GPIO_V2_LINE_FLAG_ACTIVE_LOW),
              !!(config->flags & GPIO_V2_LINE_FLAG_EDGE_RISING) + !!(config->flags & GPIO_V2_LINE_FLAG_EDGE_FALLING));
}

static int on_chip(const char *path, const char *label, unsigned lines, unsigned long request, void *arg) {
  if (request == GPIO_V2_GET_LINE_IOCTL) return take_line(path, lines, arg);
  if (request == GPIO_GET_CHIPINFO_IOCTL) {
    strcpy(((struct gpiochip_info *)arg)->label, label);
    ((struct gpiochip_info *)arg)->lines = lines;
  } else if (request == GPIO_V2_GET_LINEINFO_IOCTL) {
    struct gpio_v2_line_info *info = arg;
    if (info->offset == BUSY_LINE) strcpy(info->consumer, "spi0 CS1");
  } else return fail(EINVAL);
  return 0;
}

static int on_line(int fd, unsigned long request, struct gpio_v2_line_values *values) {
  if (access(held[fd].chip, F_OK)) return fail(ENODEV);
  if (values->mask != 1) return fail(EINVAL);
  if (request == GPIO_V2_LINE_GET_VALUES_IOCTL) {
    values->bits = held[fd].value;
    return 0;
  }
  if (!(held[fd].flags & GPIO_V2_LINE_FLAG_OUTPUT)) return fail(EPERM);
  held[fd].value = values->bits & 1;
  return note(held[fd].chip, "{\"set\":%u,\"level\":%d}", held[fd].line, level(fd));
}

static int on_bus(const char *path, unsigned long request, void *arg) {
  if (request == SPI_IOC_WR_MODE) return note(path, "{\"mode\":%u}", *(__u8 *)arg);
  if (request == SPI_IOC_WR_BITS_PER_WORD) return note(path, "{\"bits\":%u}", *(__u8 *)arg);
  if (request == SPI_IOC_WR_MAX_SPEED_HZ) return note(path, "{\"hz\":%u}", *(__u32 *)arg);
  return fail(ENOTTY);
}

int ioctl(int fd, unsigned long request, ...) {
  va_list args;
  va_start(args, request);
  void *arg = va_arg(args, void *);
  va_end(args);
  if (fd < 0 || fd >= MAX_FD) return fail(EBADF);
  if (request == GPIO_V2_LINE_GET_VALUES_IOCTL || request == GPIO_V2_LINE_SET_VALUES_IOCTL) {
    return on_line(fd, request, arg);
  }
  char link[32], path[256] = "", text[64] = "", label[32];
  unsigned number;
  snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
  if (readlink(link, path, sizeof path - 1) > 0 && pread(fd, text, sizeof text - 1, 0) > 0) {
    if (sscanf(text, "chip %31s %u", label, &number) == 2) return on_chip(path, label, number, request, arg);
    if (sscanf(text, "spi %u", &buses[fd].bufsiz) == 1) return on_bus(strcpy(buses[fd].path, path), request, arg);
  }
  return syscall(SYS_ioctl, fd, request, arg);
}

ssize_t write(int fd, const void *bytes, size_t length) {
  if (fd < 0 || fd >= MAX_FD || !buses[fd].path[0]) return syscall(SYS_write, fd, bytes, length);
  if (access(buses[fd].path, F_OK)) return fail(ESHUTDOWN);
  if (length > buses[fd].bufsiz) return fail(EMSGSIZE);
  FILE *wire = beside(buses[fd].path, "wire");
  fwrite(bytes, 1, length, wire);
  fclose(wire);
  return length;
}
