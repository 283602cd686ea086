import { spawnSync } from 'node:child_process'

/** For tap's `skip`: false if the program is installed, else the reason. In CI a missing program is an error. */
export function programMissing(program, debianPackage = program) {
  if (spawnSync(program, ['--version'], { stdio: 'ignore' }).error?.code !== 'ENOENT') return false
  const reason = `${program} IS NOT INSTALLED, so this was NOT TESTED (on Debian: apt-get install ${debianPackage})`
  if (process.env.CI === 'true') throw new Error(reason)
  return reason
}
