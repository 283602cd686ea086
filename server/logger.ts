import { pino } from 'pino'
import type { Log } from '../common/log.js'
import { printable } from '../common/text.js'

/** JSON lines on standard output, or readable text when that is a terminal. */
export async function createLog(level: string): Promise<Log> {
  if (!process.stdout.isTTY) {
    const destination = pino.destination({ sync: true, maxLength: 1024 * 1024 })
    // A log that cannot be written, on a full disk say, must not end the server.
    destination.on('error', () => {})
    return pino<never>({ level }, destination)
  }
  const { build } = await import('pino-pretty')
  const messageFormat = (line: Record<string, unknown>): string => printable(String(line.msg))
  const stream = build({
    sync: true,
    singleLine: true,
    ignore: 'pid,hostname',
    translateTime: 'SYS:HH:MM:ss',
    messageFormat,
  })
  // JSON escapes most control characters, but not the C1 range, which terminals obey.
  const write = (line: string): boolean => stream.write(line.replace(/[\x7f-\x9f]/g, '\ufffd'))
  return pino<never>({ level }, { write })
}
