import { readFileSync } from 'node:fs'
import type { Log } from '../../common/log.js'

/** For the store, the log, certificates, and the event loop itself. */
const OWN_FILES = 64

/** How many sockets this process can have open. Node has raised its limit as far as it may. */
export function socketRoom(): number {
  try {
    const limit = /^Max open files\s+(\d+)/m.exec(readFileSync('/proc/self/limits', 'utf8'))?.[1]
    return limit ? Math.max(Number(limit) - OWN_FILES, 2) : Infinity
  } catch {
    // Only Linux has that file. A diagnostic report has the limit on other systems, but takes much longer.
    const { userLimits } = process.report.getReport() as { userLimits?: { open_files?: { soft: number | string } } }
    return Number(userLimits?.open_files?.soft) - OWN_FILES || Infinity
  }
}

/** MQTT leaves a tenth of the sockets to HTTP and to logins under way, so that an admin still gets in. */
export function fitConnections(wanted: number, log: Log): number {
  const most = Math.floor(socketRoom() * 0.9)
  if (wanted <= most) return wanted
  log.info({}, `The open-file limit (ulimit -n) lowers SIGNALBOX_MAX_CONNECTIONS to ${most}`)
  return most
}
