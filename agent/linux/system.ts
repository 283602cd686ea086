import { createRequire } from 'node:module'
import { getSystemErrorName } from 'node:util'
import { messageOf, SetupError } from '../../common/errors.js'

/** The two system calls that Node lacks. */
export interface System {
  /** Throws an error with a `code` such as `EBUSY`. */
  ioctl(fd: number, request: number, argument: Buffer): void
  /** Resolves with the descriptors on which a read would not wait, or with none after `ms`. */
  poll(fds: number[], ms: number): Promise<number[]>
}

// Declared here so that the project compiles where the optional package is not installed.
interface Koffi {
  load(path: string | null): { func(declaration: string): ForeignFunction }
  errno(): number
}

interface ForeignFunction {
  (...args: unknown[]): number
  async(...args: [...unknown[], (error: Error | null) => void]): void
}

const POLLFD = { size: 8, fd: 0, events: 4, revents: 6 }
const POLLIN = 1

/** Request numbers as asm-generic/ioctl.h makes them, which holds for ARM, x86 and RISC-V. */
export function requestNumber(
  direction: 'read' | 'write' | 'both',
  type: number,
  number: number,
  size: number,
): number {
  return (({ write: 1, read: 2, both: 3 }[direction] << 30) | (size << 16) | (type << 8) | number) >>> 0
}

/** With no `library`, the calls are those of the process's own C library, be it glibc or musl. */
export function loadSystem(library: string | null = null): System {
  const koffi = loadKoffi()
  const libc = koffi.load(library)
  const ioctl = libc.func('int ioctl(int fd, unsigned long request, ...)')
  const poll = libc.func('int poll(void *fds, unsigned long count, int timeout)')
  return {
    ioctl(fd, request, argument) {
      if (ioctl(fd, request, 'void *', argument) >= 0) return
      const code = getSystemErrorName(-koffi.errno())
      throw Object.assign(new Error(`the kernel answered ${code}`), { code })
    },
    poll(fds, ms) {
      const list = Buffer.alloc(fds.length * POLLFD.size)
      fds.forEach((fd, index) => {
        list.writeInt32LE(fd, index * POLLFD.size + POLLFD.fd)
        list.writeInt16LE(POLLIN, index * POLLFD.size + POLLFD.events)
      })
      // A poll that a signal interrupts marks nothing, and so looks like one that timed out.
      const isReady = (_: number, index: number): boolean =>
        list.readInt16LE(index * POLLFD.size + POLLFD.revents) !== 0
      return new Promise((resolve, reject) => {
        poll.async(list, fds.length, ms, (error) => (error ? reject(error) : resolve(fds.filter(isReady))))
      })
    },
  }
}

function loadKoffi(): Koffi {
  try {
    return createRequire(import.meta.url)('koffi')
  } catch (error) {
    const cause = messageOf(error).split('\n')[0]
    throw new SetupError(`GPIO and SPI need the optional package koffi (${cause}). Install with --include=optional`)
  }
}
