// Preloaded into a server, this keeps for each file of the store an undo log, by which all that was not synced
// can be taken back.
// The writes themselves go through, so that reads through mmap see them as they would in the page cache.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <pthread.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

#define REAL(name) ((__typeof__(&name))dlsym(RTLD_NEXT, #name))

// A record is four 64-bit numbers (kind, offset, length, the file's size) and then the bytes at that place.
enum kind { OVERWRITTEN, SYNCED };

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

static void fail(const char *what) {
  perror(what);
  abort();
}

// The file's path, if it is one of the store's data files.
static char *watched_path(int fd, char path[PATH_MAX]) {
  char link[32];
  const char *folder = getenv("VOLATILE_FOLDER");
  size_t end = strlen(folder);
  int saved = errno;
  snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
  ssize_t length = readlink(link, path, PATH_MAX - 1);
  errno = saved;
  if (length <= (ssize_t)end || strncmp(path, folder, end) != 0) return NULL;
  path[length] = 0;
  return strcmp(path + end, "/data.mdb") == 0 || strncmp(path + end, "/journal-", 9) == 0 ? path : NULL;
}

static int is_watched(int fd) { return watched_path(fd, (char[PATH_MAX]){0}) != NULL; }

static char *undo_path(int fd, char path[PATH_MAX]) {
  snprintf(path, PATH_MAX, "%s%s", getenv("VOLATILE_UNDO"), strrchr(watched_path(fd, (char[PATH_MAX]){0}), '/'));
  return path;
}

static void record(int fd, enum kind kind, off64_t offset, size_t length) {
  // The writer's descriptor may be for writing only.
  int file = open(watched_path(fd, (char[PATH_MAX]){0}), O_RDONLY);
  int undo = open(undo_path(fd, (char[PATH_MAX]){0}), O_WRONLY | O_CREAT | O_APPEND, 0600);
  ssize_t size = 4 * sizeof(int64_t) + length;
  int64_t *entry = calloc(1, size);
  if (file < 0 || undo < 0 || !entry) fail("volatile disk: open");
  entry[0] = kind;
  entry[1] = offset;
  entry[2] = length;
  entry[3] = lseek64(file, 0, SEEK_END);
  if (pread64(file, entry + 4, length, offset) < 0) fail("volatile disk: read");
  if (syscall(SYS_write, undo, entry, size) != size) fail("volatile disk: write");
  free(entry);
  close(file);
  close(undo);
}

// An offset of -1 stands for the descriptor's own.
static ssize_t write_watched(int fd, const struct iovec *parts, int count, off64_t offset) {
  size_t length = 0;
  for (int index = 0; index < count; index++) length += parts[index].iov_len;
  pthread_mutex_lock(&lock);
  off64_t start = offset < 0 ? lseek64(fd, 0, SEEK_CUR) : offset;
  record(fd, OVERWRITTEN, start, length);
  ssize_t written = pwritev64v2(fd, parts, count, offset, 0);
  // LMDB writes its meta page this way. That syncs these bytes and no others.
  if (written > 0 && (fcntl(fd, F_GETFL) & O_DSYNC)) record(fd, SYNCED, start, written);
  pthread_mutex_unlock(&lock);
  return written;
}

static int sync_file(int fd, long call) {
  if (!is_watched(fd)) return syscall(call, fd);
  pthread_mutex_lock(&lock);
  int result = syscall(call, fd);
  if (result == 0 && unlink(undo_path(fd, (char[PATH_MAX]){0})) < 0 && errno != ENOENT) fail("volatile disk: unlink");
  pthread_mutex_unlock(&lock);
  return result;
}

ssize_t write(int fd, const void *bytes, size_t length) {
  if (!is_watched(fd)) return syscall(SYS_write, fd, bytes, length);
  return write_watched(fd, &(struct iovec){(void *)bytes, length}, 1, -1);
}

ssize_t writev(int fd, const struct iovec *parts, int count) {
  return is_watched(fd) ? write_watched(fd, parts, count, -1) : syscall(SYS_writev, fd, parts, count);
}

ssize_t pwritev64(int fd, const struct iovec *parts, int count, off64_t offset) {
  return is_watched(fd) ? write_watched(fd, parts, count, offset) : REAL(pwritev64)(fd, parts, count, offset);
}

ssize_t pwrite64(int fd, const void *bytes, size_t length, off64_t offset) {
  return pwritev64(fd, &(struct iovec){(void *)bytes, length}, 1, offset);
}

int fsync(int fd) { return sync_file(fd, SYS_fsync); }

int fdatasync(int fd) { return sync_file(fd, SYS_fdatasync); }

// Writes through a mapping would not be seen, and so would outlast each cut.
void *mmap64(void *address, size_t length, int protection, int flags, int fd, off64_t offset) {
  if ((protection & PROT_WRITE) && (flags & MAP_SHARED) && is_watched(fd)) fail("volatile disk: a writable mapping");
  return mmap(address, length, protection, flags, fd, offset);
}
