import { spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { scratchFolder } from './folders.js'

const IN_NAMESPACE = ['--map-root-user', '--mount', 'sh', '-c']

/** For tap's `skip`. */
export const smallDiskMissing =
  spawnSync('unshare', [...IN_NAMESPACE, 'mount -t tmpfs small "$0"', scratchFolder()]).status !== 0 &&
  'this system allows no private mounts, so a really full disk was NOT TESTED'

/** A folder on a file system of that size, which lasts as long as the test. */
export async function smallDisk(t, megabytes) {
  const folder = scratchFolder()
  const script = `mount -t tmpfs -o size=${megabytes}m small "$0" && echo mounted && cat`
  const holder = spawn('unshare', [...IN_NAMESPACE, script, folder])
  t.teardown(() => holder.stdin.end())
  await once(holder.stdout, 'data')
  return `/proc/${holder.pid}/root${folder}`
}
